"""Training one of an audit's fleets, and reading off it what attacks and utility need."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcpi.attacks.attack import Seen, View
from jaxcpi.attacks.queries import Queries, round_count
from jaxcpi.attacks.table import attacks_for, load_attack
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.errors import InputError
from jaxcpi.fleet.fleet import chunk_size, stream_hardened, stream_trained
from jaxcpi.fleet.mesh import count, counted, join, select
from jaxcpi.fleet.train import Job, Member
from jaxcpi.models.mlp import Params
from jaxcpi.study.choice import Built
from jaxcpi.study.estimators import fit_estimators
from jaxcpi.study.lab import Lab

TESTED_MODELS = 64
_TEST_ROWS = 5000
_NOUNS = {"shadows": "shadows", "selection": "selection models", "victims": "victims"}


class Observed(NamedTuple):
    rates: np.ndarray
    """[models, secrets]"""
    views: list[dict[str, Any]]
    """For each secret, each view by its name."""
    test_answers: np.ndarray | None
    """The first victims' probabilities on ``test_rows``."""
    history: dict[str, Any]
    """The mean of what the defense recorded while it hardened each model."""


def test_rows(lab: Lab) -> np.ndarray:
    return lab.pools.test[: min(_TEST_ROWS, round_count(len(lab.pools.test)))]


def views_for(access: str) -> tuple[View, ...]:
    return tuple(dict.fromkeys(load_attack(attack).view for attack in attacks_for(access)))


def observe(lab: Lab, role: str, built: Built, run: int = 0) -> Observed:
    job, members = lab.fleet_plan(role, built.defense, run)
    name = f"{role} {run} {built.choice.identity}"
    noun = _NOUNS[role] + ("" if built.choice.name == "none" else f" ({built.choice.name})") + " again" * (run > 0)
    tested, test = 2 * TESTED_MODELS if role == "victims" else 0, test_rows(lab)
    on_test = lab.queries[0]._replace(x=lab.dataset.x[test][None])
    if lab.settings.estimator is None:
        params, info = _networks(lab, job, members, name, f"{role} {run}", noun)
        model, fleets, test_fleet = lab.recipe.model, [params] * len(lab.queries), params
    else:
        produce = partial(fit_estimators, lab, job, test if tested else test[:1])
        fleets, test_fleet = join(
            counted(lab.store(name, members, produce), lab.progress, f"Fitting {noun}", count(members))
        )
        model, info = None, None

    def look(views: tuple[Any, ...], queries: Queries, fleet: Any) -> dict[str, Any]:
        viewing = Viewing(lab.key(f"answers {role} {run}"), Viewer(views, model), queries, built.defense.answers)
        return join(stream_views(viewing, [fleet], lab.mesh))  # type: ignore[no-any-return]

    views = [look(views_for(lab.access), queries, fleet) for queries, fleet in zip(lab.queries, fleets, strict=True)]
    # Every second victim, since twins share their rows.
    answers = look((_plain,), on_test, select(test_fleet, slice(0, tested, 2)))[view_name(_plain)] if tested else None
    return Observed(np.asarray(members.rates), views, answers, _mean_history(info))


def _plain(seen: Seen, queries: Queries) -> Any:
    return seen.answers[0]


def _networks(lab: Lab, job: Job, members: Member, name: str, plain_name: str, noun: str) -> tuple[Params, Any]:
    """A defense that only hardens weights starts from the control's fleet, which is then not trained twice."""
    plain, total = not job.defense.changes_training, count(members)
    params = lab.cache.get(("trained", plain_name)) if plain else None
    if params is None:
        # One size for all three fleets, so that they share one compiled program.
        size = chunk_size(job, lab.mesh, max(lab.sizes.shadows, lab.sizes.victims))
        stream = lab.store(
            plain_name if plain else name, members, lambda todo: stream_trained(job, todo, size, lab.mesh)
        )
        params = join(counted(stream, lab.progress, f"Training {noun}", total))
        if plain:
            lab.cache["trained", plain_name] = params
    info = None
    if job.defense.harden is not None:
        trained = params
        stream = lab.store(
            f"hardened {name}",
            members,
            lambda todo: stream_hardened(job, todo, [select(trained, todo.number)], lab.mesh),
        )
        params, info = join(counted(stream, lab.progress, f"Hardening {noun}", total))
    require_finite(params)
    return params, info


def require_finite(params: Params) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(params)):
        raise InputError("Training diverged: some weights are not finite. Lower --learning-rate or --strength.")


def _mean_history(info: Any) -> dict[str, Any]:
    record = info._asdict() if hasattr(info, "_asdict") else info if isinstance(info, dict) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A round that no model needed has no mean.
        return {name: np.nanmean(np.asarray(values, float), axis=0).tolist() for name, values in record.items()}
