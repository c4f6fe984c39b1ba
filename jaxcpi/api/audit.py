"""Does a model trained on this table give the figure away?"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from jaxcpi.api.options import Options
from jaxcpi.api.result import Result, write_report
from jaxcpi.api.workspace import Request, open_workspace
from jaxcpi.errors import InputError
from jaxcpi.report.document import audit_report
from jaxcpi.study.audit import audit_control, audit_defense, check_auditable
from jaxcpi.study.choice import choose
from jaxcpi.study.lab import Lab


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
        data: A path, a pandas or Polars frame, or a mapping of arrays with images.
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
    file: Any = options.get("model")
    answers: list[Any] = []
    if is_trained := isinstance(file, str | os.PathLike):
        from jaxcpi.api.trained import ask_file, trained_fields

        if choice.name != "none" or options.get("access") == "weights":
            raise InputError(
                "--model asks a trained file for its answers, so it takes no --defense or --access weights."
            )
        options |= {"model": None, "access": "queries"}

    def check(lab: Lab) -> None:
        check_auditable(lab)
        if is_trained:
            answers.extend(ask_file(file, lab))

    with open_workspace(Request("audit", data, label, secret, options, choice.particulars), check) as (
        lab,
        question,
        out,
    ):
        outcome = audit_defense(lab, lab.build(choice))
        report = audit_report("audit", lab, question, outcome, audit_control(lab))
        if is_trained:
            report |= trained_fields(file, lab, answers, outcome.verdict)
        if out is not None:
            write_report(out, report)
    return Result(report)
