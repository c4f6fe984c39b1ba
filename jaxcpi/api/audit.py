"""Does a model trained on this table give the figure away?"""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from jaxcpi.api.options import Options
from jaxcpi.api.result import Result, write_report
from jaxcpi.api.workspace import Request, open_workspace
from jaxcpi.report.document import audit_report
from jaxcpi.study.audit import audit_control, audit_defense, check_auditable
from jaxcpi.study.choice import choose


def audit(
    data: Any,
    *,
    label: str,
    secret: str | Sequence[str],
    defense: Any = "none",
    strength: float | None = None,
    defense_settings: Mapping[str, Any] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Train fleets of models on draws from the table, and measure how well attackers can tell their rates.

    Args:
        data: A path, or a pandas or Polars frame.
        label: The column that the model predicts.
        secret: The group whose share is confidential, such as ``"housing=yes"`` or ``"age>50"``, or several.
        defense: A defense's name, a ``jaxcpi.Defense``, or a function ``(key, arena) -> Defense``.
        strength: The defense's main setting.
        defense_settings: Its other settings, by name.
        **options: See ``jaxcpi.api.options.Options``.

    Raises:
        InputError: For bad input, before any training.
    """
    choice = choose(defense, strength, defense_settings)
    request = Request("audit", data, label, secret, options, {"defense": choice.identity})
    with open_workspace(request, check_auditable) as (lab, question, out):
        outcome = audit_defense(lab, lab.build(choice))
        report = audit_report("audit", lab, question, outcome, audit_control(lab))
        if out is not None:
            write_report(out, report)
    return Result(report)
