"""A model that does not give the figure away, with the evidence."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

from jaxcpi.api.model import Model
from jaxcpi.api.options import Options
from jaxcpi.api.result import Result, write_report
from jaxcpi.api.workspace import Request, open_workspace
from jaxcpi.errors import InputError
from jaxcpi.export.share import Share, write_share
from jaxcpi.report.document import protect_report
from jaxcpi.study import protect as study
from jaxcpi.study.audit import audit_control, check_auditable
from jaxcpi.study.choice import choose
from jaxcpi.study.lab import Lab


def protect(
    data: Any,
    *,
    label: str,
    secret: str | Sequence[str],
    defense: Any = "auto",
    strength: float | None = None,
    defense_settings: Mapping[str, Any] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Audit a defense, then train one model on the real table through it. The arguments are those of ``audit``.

    ``"auto"`` tries ``equalize`` and the fleet form of ``dshare``, and prefers the proof unless it costs over 0.01 more
    task AUC. If neither passes, ``result.model`` is None. With ``out``, its ``share`` is the only part to hand over.
    """
    if defense == "auto" and (strength is not None or defense_settings):
        raise InputError("--strength and --set need a --defense that is named.")
    choice = None if defense == "auto" else choose(defense, strength, defense_settings)

    def check(lab: Lab) -> None:
        check_auditable(lab)
        study.candidates(lab, choice)

    request = Request("protect", data, label, secret, options, choice.particulars if choice else {"defense": "auto"})
    with open_workspace(request, check) as (lab, question, out):
        protection = study.protect(lab, choice)
        report = protect_report(lab, question, protection, audit_control(lab))
        if out is not None:
            share = _hand_over(out / "share", lab, protection)
            report["share"] = None if share is None else share._asdict()
            write_report(out, report)
    return Result(report, None if protection.model is None else Model(protection.model))


def _hand_over(folder: Path, lab: Lab, protection: study.Protection) -> Share | None:
    if protection.model is None:
        return None
    outcome = protection.outcome
    notes = [
        f"No training row has {name}, so take care with predictions for such rows."
        for name in outcome.details.get("left_out", ())
    ]
    if outcome.proof:
        notes.insert(
            0, "The training rows have the same mix at every rate in the band, so no attack can tell the rates apart."
        )
    card = {
        "secrets": [group.text for group in lab.dataset.groups],
        "bands": [(band.low, band.high) for band in lab.dataset.bands],
        "defense": outcome.defense,
        "verdict": outcome.verdict,
        "access": lab.access,
        "epochs": lab.recipe.epochs if lab.settings.estimator is None else None,
        "notes": notes,
    }
    return write_share(folder, protection.model, lab.dataset, card, outcome.proof)
