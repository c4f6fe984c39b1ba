"""``shadows``: a fleet, written to a folder as it is made."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import flax.linen as nn
import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.fleet.approximate import Approximation, failures
from jaxcpi.fleet.mesh import counted
from jaxcpi.formats.description import WEIGHTS
from jaxcpi.formats.fleet import write_fleet
from jaxcpi.formats.network import describe_network
from jaxcpi.jobs.checkpoints import Checkpoints
from jaxcpi.models.mlp import Params
from jaxcpi.study.choice import Choice
from jaxcpi.study.setup import Setup
from jaxcpi.study.shadows import stream_shadows

_FLEET = "shadows"


def check_storable(setup: Setup) -> None:
    if setup.trainer.network is None:
        raise InputError("A fleet of estimators cannot be stored. Audit one with jaxcpi.audit(estimator=...).")


def store_shadows(
    setup: Setup, out: Path | None, choice: Choice, total: int, trained: int, method: Approximation
) -> dict[str, Any]:
    """``total`` models, of which the first ``trained`` are trained in full. Returns their summary."""
    dataset, store, records = setup.dataset, setup.store, []
    columns: dict[str, Any] = {}
    plain = choice.name == "none"
    # Without a defense, the references are the fleet's first models.
    named = replace(setup, store=lambda _, members, produce: store(_FLEET, members, produce)) if plain else setup

    def weights() -> Iterator[Params]:
        stream = stream_shadows(named, choice, total, trained, method)
        for chunk in counted(stream, setup.progress, "Making shadows", total):
            records.append(chunk[1:])
            yield nn.meta.unbox(chunk.params)
        rates, reference, _ = (np.concatenate(column) for column in zip(*records, strict=True))
        columns.update({f"rate{s + 1}" if s else "rate": rate for s, rate in enumerate(rates.T)})
        columns.update({"reference": reference} if trained < total else {})

    if out is None:
        for _ in weights():  # This host computes its share, and another writes.
            pass
    else:
        network = describe_network(setup.recipe.model, dataset)
        write_fleet(out, weights(), total, dataset.encoder, dataset.label, dataset.classes, columns, network)
    stored = total if method.method == "brief" else trained
    if isinstance(store, Checkpoints) and (plain or stored == total):
        store.replace_by_file(_FLEET, stored, None if out is None else out / WEIGHTS)
    approximated = sum(int((reference >= 0).sum()) for _, reference, _ in records)
    return {
        "seed": setup.settings.seed,
        "count": total,
        "trained": total - approximated,
        "approximated": approximated,
        "failed_solves": failures(np.concatenate([status for _, _, status in records])),
        "defense": choice.name,
    }
