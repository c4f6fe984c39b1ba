"""``audit``: of a defense at one size, of an undefended model at the size that decides, or of a trained file."""

from typing import Any, NamedTuple

from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.audit.run import audit_control, audit_defense, purpose_for
from jaxcpi.study.audit.second_opinion import with_second_opinion
from jaxcpi.study.audit.sizes import audit_by_size
from jaxcpi.study.audit.stages import Purpose
from jaxcpi.study.session.defense_choice import DefenseChoice
from jaxcpi.verdict.result import Outcome


class AuditResult(NamedTuple):
    plan: AuditPlan
    outcome: Outcome
    control: Outcome
    more: dict[str, Any]
    """Further keys of the report."""


def audit_of(plan: AuditPlan, runtime: Runtime, choice: DefenseChoice, onnx: Any, handed_over: bool) -> AuditResult:
    if choice.name != "none":
        built, control = plan.build(runtime, choice), audit_control(plan, runtime, purpose_for(choice))
        return AuditResult(plan, audit_defense(plan, runtime, built, control), control.outcome, {})
    if onnx is not None:
        from jaxcpi.study.audit.model_file import ask_file, trained_fields

        answers = ask_file(onnx, plan, runtime)
    # An ONNX file's secret can only be estimated from the audited models, which takes more than a verdict does.
    plan, control, outcomes = audit_by_size(plan, runtime, Purpose.VERDICT if onnx is None else Purpose.MEASURE)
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
        more |= trained_fields(onnx, plan, runtime, control, answers, handed_over)
    elif plan.trainer.release_info.replaces is not None:
        from jaxcpi.study.audit.model_file import old_model_fields

        more |= old_model_fields(plan, runtime, control)
    outcome, opinion = with_second_opinion(plan, control.outcome)
    return AuditResult(plan, outcome, outcome, more | opinion)
