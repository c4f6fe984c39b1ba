"""``shadows``: a fleet, written to a folder as it is made."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.fleet.approximate import Approximation, failures
from jaxcpi.fleet.mesh import counted, join
from jaxcpi.formats.description import WEIGHTS
from jaxcpi.formats.fleet import write_fleet
from jaxcpi.formats.network import describe_network
from jaxcpi.jobs.checkpoints import Checkpoints
from jaxcpi.models.mlp import Params, logistic
from jaxcpi.study.choice import Choice
from jaxcpi.study.setup import Setup
from jaxcpi.study.shadows import stream_shadows
from jaxcpi.trainers.convex import MOST_CURVATURE, ConvexTrainer

_FLEET = "shadows"


def check_storable(setup: Setup) -> None:
    if setup.trainer.network is None and not isinstance(setup.trainer, ConvexTrainer):
        raise InputError(
            "Of estimators, only a fleet of --estimator logistic can be stored, and only with inputs² × classes below "
            f"{MOST_CURVATURE:,}. Audit any other with jaxcpi.audit(estimator=...)."
        )


def store_shadows(
    setup: Setup, out: Path | None, choice: Choice, total: int, trained: int, method: Approximation
) -> dict[str, Any]:
    """``total`` models, of which the first ``trained`` are trained in full. Returns their summary."""
    dataset, store, records = setup.dataset, setup.store, []
    columns: dict[str, Any] = {}
    plain, convex = choice.name == "none", isinstance(setup.trainer, ConvexTrainer)
    # Without a defense, the references are the fleet's first models.
    named = replace(setup, store=lambda _, members, produce: store(_FLEET, members, produce)) if plain else setup

    def weights() -> Iterator[Params]:
        stream = stream_shadows(named, choice, total, trained, method)
        for chunk in counted(stream, setup.progress, "Making shadows", total):
            records.append(chunk._replace(params=None))
            yield nn.meta.unbox(chunk.params)
        listed = join(records)
        columns.update({f"rate{s + 1}" if s else "rate": rate for s, rate in enumerate(listed.rates.T)})
        if trained < total:
            columns.update({"reference": listed.reference} | ({"steps": listed.steps} if convex else {}))

    if out is None:
        for _ in weights():  # This host computes its share, and another writes.
            pass
    else:
        network = describe_network(logistic(dataset.outputs) if convex else setup.recipe.model, dataset)
        write_fleet(out, weights(), total, dataset.encoder, dataset.label, dataset.classes, columns, network)
    stored = total if method.method == "brief" else trained
    if isinstance(store, Checkpoints) and (plain or stored == total) and not convex:
        store.replace_by_file(_FLEET, stored, None if out is None else out / WEIGHTS)
    approximated = sum(int((chunk.reference >= 0).sum()) for chunk in records)
    return {
        "seed": setup.settings.seed,
        "count": total,
        "trained": total - approximated,
        "approximated": approximated,
        "failed_solves": failures(np.concatenate([chunk.status for chunk in records])),
        "defense": choice.name,
    }
