"""Thousands of shadow models, written to a folder."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Unpack

import flax.linen as nn
import numpy as np

from jaxcpi.api.options import Options
from jaxcpi.api.workspace import Request, open_workspace
from jaxcpi.errors import InputError
from jaxcpi.export.checkpoints import Checkpoints
from jaxcpi.export.description import WEIGHTS
from jaxcpi.export.fleet import write_fleet
from jaxcpi.export.network import describe_network
from jaxcpi.fleet.approximate import Approximation, failures
from jaxcpi.fleet.mesh import counted
from jaxcpi.models.mlp import Params
from jaxcpi.study.choice import choose
from jaxcpi.study.lab import Lab
from jaxcpi.study.settings import MOST_MODELS, whole_number
from jaxcpi.study.shadows import stream_shadows

_FLEET = "shadows"


def shadows(
    data: Any,
    *,
    label: str,
    secret: str | Sequence[str],
    count: int,
    references: int | None = None,
    approximation: Approximation | None = None,
    defense: Any = "none",
    strength: float | None = None,
    defense_settings: Mapping[str, Any] | None = None,
    **options: Unpack[Options],
) -> dict[str, Any]:
    """Train ``count`` models, each on its own draw from the table at its own rate, and write them to ``out``.

    With ``references``, only that many are trained, and the rest are approximated from them. The other arguments are
    those of ``audit``. The same call carries on after a stop, and a larger ``count`` trains only the new models.

    Returns:
        A summary: the folder, the seed, how many models were trained and approximated, and how many solves failed.
    """
    total = whole_number("count", count, 1, MOST_MODELS)
    trained = total if references is None else whole_number("references", references, 1, total)
    if options.get("out") is None:
        raise InputError("Give the folder for the fleet, as out=.")
    choice, method = choose(defense, strength, defense_settings), approximation or Approximation()
    particulars = choice.particulars
    if references is not None:
        particulars |= {"number of references": trained, "approximation": asdict(method)}

    with open_workspace(Request("shadows", data, label, secret, options, particulars), _check) as (lab, _, out):
        dataset, store, records = lab.dataset, lab.store, []
        columns: dict[str, Any] = {}
        plain = choice.name == "none"
        # Without a defense, the references are the fleet's first models.
        named = replace(lab, store=lambda _, members, produce: store(_FLEET, members, produce)) if plain else lab

        def weights() -> Iterator[Params]:
            stream = stream_shadows(named, choice, total, trained, method)
            for chunk in counted(stream, lab.progress, "Making shadows", total):
                records.append(chunk[1:])
                yield nn.meta.unbox(chunk.params)
            rates, reference, _ = (np.concatenate(column) for column in zip(*records, strict=True))
            columns.update({f"rate{s + 1}" if s else "rate": rate for s, rate in enumerate(rates.T)})
            columns.update({"reference": reference} if trained < total else {})

        if out is None:
            for _ in weights():  # This host computes its share, and another writes.
                pass
        else:
            network = describe_network(lab.recipe.model, dataset)
            write_fleet(out, weights(), total, dataset.encoder, dataset.label, dataset.classes, columns, network)
        stored = total if method.method == "brief" else trained
        if isinstance(store, Checkpoints) and (plain or stored == total):
            store.replace_by_file(_FLEET, stored, None if out is None else out / WEIGHTS)
    approximated = sum(int((reference >= 0).sum()) for _, reference, _ in records)
    return {
        "format": 1,
        "out": str(options["out"]),
        "seed": lab.settings.seed,
        "count": total,
        "trained": total - approximated,
        "approximated": approximated,
        "failed_solves": failures(np.concatenate([status for _, _, status in records])),
        "defense": choice.name,
    }


def _check(lab: Lab) -> None:
    if lab.settings.estimator is not None:
        raise InputError("A fleet of estimators cannot be stored. Audit one with jaxcpi.audit(estimator=...).")
    lab.recipe  # noqa: B018
