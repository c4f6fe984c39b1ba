"""``shadows``: a fleet, written to a folder as it is made."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np

from jaxcpi.data.pools import split_pools
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import pool_for
from jaxcpi.fleet.influence.approximate import Approximation, failures
from jaxcpi.fleet.mesh import counted, join
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import Job
from jaxcpi.formats.description import WEIGHTS
from jaxcpi.formats.flax.architecture import describe_network
from jaxcpi.formats.flax.fleet_files import write_fleet
from jaxcpi.jobs.checkpoints import Checkpoints
from jaxcpi.models.mlp import Params
from jaxcpi.study.session.defense_choice import DefenseChoice
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.trainers.convex import MOST_CURVATURE
from jaxcpi.trainers.trainer import ShadowChunk, ShadowRequest

_FLEET = "shadows"


def check_storable(experiment: Experiment) -> None:
    if experiment.trainer.capabilities.stored_network is None:
        raise InputError(
            "Of estimators, only a fleet of --estimator logistic can be stored, and only with inputs² × classes below "
            f"{MOST_CURVATURE:,}. Audit any other with jaxcpi.audit(estimator=...)."
        )


def store_shadows(
    experiment: Experiment,
    runtime: Runtime,
    out: Path | None,
    choice: DefenseChoice,
    total: int,
    trained: int,
    method: Approximation,
) -> dict[str, Any]:
    """``total`` models, of which the first ``trained`` are trained in full. Returns their summary."""
    dataset, store, records = experiment.dataset, runtime.store, []
    columns: dict[str, Any] = {}
    plain, capabilities = choice.name == "none", experiment.trainer.capabilities
    # Without a defense, the references are the fleet's first models.
    named = replace(runtime, store=lambda _, members, produce: store(_FLEET, members, produce)) if plain else runtime

    def weights() -> Iterator[Params]:
        stream = _stream(experiment, named, choice, total, trained, method)
        for chunk in counted(stream, runtime.progress, "Making shadows", total):
            records.append(chunk._replace(params=None))
            yield nn.meta.unbox(chunk.params)
        listed = join(records)
        columns.update({f"rate{s + 1}" if s else "rate": rate for s, rate in enumerate(listed.rates.T)})
        if trained < total:
            columns.update(
                {"reference": listed.reference} | ({"steps": listed.steps} if listed.steps is not None else {})
            )

    if out is None:
        for _ in weights():  # This host computes its share, and another writes.
            pass
    else:
        assert capabilities.stored_network is not None
        network = describe_network(capabilities.stored_network, dataset)
        write_fleet(out, weights(), total, dataset.encoder, dataset.label, dataset.classes, columns, network)
    stored = total if method.method == "brief" else trained
    if isinstance(store, Checkpoints) and (plain or stored == total) and capabilities.checkpoints_are_weights:
        store.replace_by_file(_FLEET, stored, None if out is None else out / WEIGHTS)
    approximated = sum(int((chunk.reference >= 0).sum()) for chunk in records)
    return {
        "seed": experiment.settings.seed,
        "count": total,
        "trained": total - approximated,
        "approximated": approximated,
        "failed_solves": failures(np.concatenate([chunk.status for chunk in records])),
        "defense": choice.name,
    }


def _stream(
    experiment: Experiment, runtime: Runtime, choice: DefenseChoice, total: int, trained: int, method: Approximation
) -> Iterator[ShadowChunk]:
    """The models draw from the whole table."""
    dataset, rows = experiment.dataset, np.arange(len(experiment.dataset.y))
    pools = split_pools(experiment.generator("pools"), dataset.cell, dataset.y, crossed=False)
    defense = experiment.fit_defense(runtime, choice, rows, tuple(pools)).defense
    if defense.answers is not None:
        raise InputError(f"The defense {choice.name} changes a model's answers, which stored weights cannot hold.")
    pool = pool_for(dataset.groups, experiment.data, rows)
    job = Job(experiment.key("shadows"), experiment.data, pool, experiment.recipe, defense)
    request = ShadowRequest(job, total, trained, method, choice.name, experiment.generator("shadows"), runtime)
    return experiment.trainer.shadows(request)
