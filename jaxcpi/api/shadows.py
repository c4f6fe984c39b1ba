"""Thousands of shadow models, written to a folder."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Unpack

from jaxcpi.api.options import Options, request_of
from jaxcpi.errors import InputError, whole_number
from jaxcpi.fleet.influence.approximate import Approximation
from jaxcpi.formats.description import MOST_MODELS
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.workspace import open_workspace
from jaxcpi.study.shadows.program import check_storable, store_shadows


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

    With ``references``, only that many are trained, and the rest are approximated from them. With
    ``estimator="logistic"``, influence steps then take each of these to its own optimum. The other arguments are those
    of ``audit``. The same call carries on after a stop, and a larger ``count`` trains only the new models.

    Returns:
        A summary: the folder, the seed, how many models were trained and approximated, and how many solves failed.
    """
    total = whole_number("count", count, 1, MOST_MODELS)
    trained = total if references is None else whole_number("references", references, 1, total)
    if options.get("out") is None:
        raise InputError("Give the folder for the fleet, as out=.")
    if approximation is not None and options.get("estimator") is not None:
        raise InputError("The approximation's settings are for networks. An estimator needs only --references.")
    choice, method = choose(defense, strength, defense_settings), approximation or Approximation()
    particulars = choice.particulars
    if references is not None:
        particulars |= {"number of references": trained, "approximation": asdict(method)}

    request = request_of("shadows", data, label, secret, options, **particulars)
    with open_workspace(request, check_storable) as (experiment, runtime, out, _):
        made = store_shadows(experiment, runtime, out, choice, total, trained, method)
    return {"format": 1, "out": str(options["out"]), **made}
