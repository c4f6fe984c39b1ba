"""Does a model trained on this table give the figure away?"""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from jaxcpi.api.options import Options, request_of
from jaxcpi.api.result import Result, write_report
from jaxcpi.errors import InputError
from jaxcpi.formats.registry import FORMATS, kind_of, model_file_in
from jaxcpi.report.document import audit_report, checks_fields, plain
from jaxcpi.study.audit.plan import plan_for_job
from jaxcpi.study.audit.program import audit_of
from jaxcpi.study.drift.evidence import examine_drift
from jaxcpi.study.partner.program import with_partner
from jaxcpi.study.protect.checks import check_audit_flags, checking_reproduction
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.provenance import provenance_of
from jaxcpi.study.session.workspace import open_workspace
from jaxcpi.verdict.rule import LEAKS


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
    if isinstance(file, str | os.PathLike):
        file = model_file_in(file)
    file_format = FORMATS.get(kind_of(file)) if isinstance(file, str | os.PathLike) else None
    handed_over = options.get("access") != "queries"
    if file_format is None or not file_format.runs_alone:
        file = None  # Its settings, if it is a file, go to the trainer.
    else:
        if choice.name != "none":
            raise InputError(
                f"An {file_format.title} file does not tell how it was trained, so --model then takes no --defense."
            )
        if options.get("known_rows") or options.get("poison"):
            raise InputError(
                f"An {file_format.title} file does not tell how it was trained, so --model then takes neither "
                "--known-rows nor --poison."
            )
        options |= {"model": None, "access": "queries"}
    request = request_of("audit", data, label, secret, options, **choice.particulars)
    with open_workspace(request, check_audit_flags) as (experiment, runtime, out, _):
        with checking_reproduction(experiment) as reproduced:
            found = audit_of(plan_for_job(experiment, runtime), runtime, choice, file, handed_over)
            reproduction = reproduced()
        outcome = with_partner(found.plan, runtime, choice, found.outcome)
        found = found._replace(outcome=outcome, control=outcome if choice.name == "none" else found.control)
        drift = examine_drift(found.plan)
        report = audit_report("audit", found.plan, request.question, drift.applied_to(found.outcome), found.control)
        report |= plain(found.more | drift.fields)
        if drift.failed:  # An audited file has a verdict of its own.
            report |= {"verdict": LEAKS, "passes": False}
        report |= checks_fields(report, found.plan, reproduction, choice.proof)
        report["provenance"] = provenance_of(found.plan, {"table": data, "model": file or options.get("model")})
        if out is not None:
            write_report(out, report)
    return Result(report)
