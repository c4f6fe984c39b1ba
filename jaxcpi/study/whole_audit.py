"""``audit``: of a defense at one size, of an undefended model at the size that decides, or of a trained file."""

from typing import Any, NamedTuple

from jaxcpi.study.audit import audit_control, audit_defense
from jaxcpi.study.choice import Choice
from jaxcpi.study.dealt import Dealt
from jaxcpi.study.sizes import audit_by_size
from jaxcpi.verdict.result import Outcome


class Found(NamedTuple):
    dealt: Dealt
    outcome: Outcome
    control: Outcome
    more: dict[str, Any]
    """Further keys of the report."""


def audit_of(dealt: Dealt, choice: Choice, onnx: Any, handed_over: bool) -> Found:
    if choice.name != "none":
        built, control = dealt.build(choice), audit_control(dealt)
        return Found(dealt, audit_defense(dealt, built, control), control.outcome, {})
    if onnx is not None:
        from jaxcpi.study.trained import ask_file, trained_fields

        answers = ask_file(onnx, dealt)
    dealt, control, outcomes = audit_by_size(dealt)
    more: dict[str, Any] = {
        "sizes": [
            {
                "rows": rows,
                "secret": each.secret,
                "verdict": each.verdict,
                "auc": each.leak.auc,
                "auc_interval": each.leak.auc_interval,
            }
            for rows, outcome in outcomes.items()
            for each in outcome.secrets
        ]
    }
    if onnx is not None:
        more |= trained_fields(onnx, dealt, control, answers, handed_over)
    return Found(dealt, control.outcome, control.outcome, more)
