"""Training a fleet on given training sets, and reading each model where the partner's rows act."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcpi.attacks.attack import Seen
from jaxcpi.attacks.queries import Queries
from jaxcpi.attacks.views import Viewer, Viewing, noise_seeds, take_views, view_name
from jaxcpi.fleet.draw import Draw, pool_for
from jaxcpi.fleet.mesh import count
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import Job
from jaxcpi.study.partner.rows import MARKED, PartnerRows
from jaxcpi.study.partner.training_sets import TrainingSets
from jaxcpi.study.session.defense_choice import FittedDefense
from jaxcpi.trainers.trainer import FleetRequest, QueryRows


class PartnerView(NamedTuple):
    """What the partner reads from a fleet, beside the truth. Every array has a leading axis over the models."""

    on_rows: np.ndarray
    """The probabilities for its own rows."""
    on_probes: np.ndarray
    numbers: np.ndarray
    """The stored numbers, where marks are to be counted and the attacker has the whole model."""
    rates: np.ndarray
    trained_on: np.ndarray
    """How often the model met each of the partner's rows."""


def observe_sets(
    partner: PartnerRows, runtime: Runtime, built: FittedDefense, sets: TrainingSets, noun: str
) -> PartnerView:
    plan, dataset, rows = partner.plan, partner.plan.dataset, np.concatenate([partner.index, partner.probes])
    asked = QueryRows(dataset.x[rows][None], rows[None])
    job = Job(
        plan.key(sets.name),
        plan.data,
        pool_for(dataset.groups, plan.data, np.arange(len(dataset.y))),
        replace(plan.recipe, rows=sets.index.shape[1]),
        built.defense._replace(rows=None, source_rows=None),
        given=Draw(*jax.device_put((sets.index, sets.labels))),
    )
    request = FleetRequest(
        job=job,
        members=sets.members,
        asked=[asked],
        whole=plan.access == "weights" and partner.attack == MARKED,
        name=f"{sets.name} of {job.recipe.rows} rows {built.choice.identity}",
        defense=built.choice.identity,
        noun=f"{noun} ({partner.attack})",
        undefended=None,
        runtime=runtime,
    )
    releases, key = plan.trainer.fleet(request), plan.key(f"answers {sets.name}")
    queries = plan.queries[partner.secret]._replace(x=asked.x)
    viewing = Viewing(key, Viewer((_answers,), plan.trainer.network), queries, built.defense.answers)
    views = take_views(viewing, releases.given[0], noise_seeds(key, count(sets.members)), runtime.mesh)
    on_rows, on_probes = np.split(views[view_name(_answers)], [len(partner.index)], axis=1)
    rates = np.asarray(sets.members.rates, float)[:, partner.secret]
    return PartnerView(on_rows, on_probes, releases.numbers, rates, sets.trained_on(partner.index))


def _answers(seen: Seen, queries: Queries) -> Any:
    return seen.answers[0]
