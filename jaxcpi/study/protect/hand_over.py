"""Writing the share folder, with what its card may say."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from jaxcpi.share.folder import Share, write_share
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.protect.checks import check_share
from jaxcpi.study.protect.program import Protection
from jaxcpi.study.protect.public_score import public_score
from jaxcpi.verdict.result import Outcome


def hand_over(folder: Path, plan: AuditPlan, protection: Protection) -> Share | None:
    if (shared := protection.handed_over) is None:
        return None
    outcome, groups = protection.outcome, plan.dataset.groups
    card: dict[str, Any] = {
        "secrets": [group.text for group in groups],
        "figures": [(group.figure, *map(group.band.show, (group.band.low, group.band.high))) for group in groups],
        "defense": outcome.defense,
        "proof": outcome.proof,
        "verdict": outcome.verdict,
        "access": plan.access,
        "epochs": plan.recipe.epochs if plan.trainer.capabilities.gradient_steps else None,
        "notes": [
            f"No training row has {name}, so take care with predictions for such rows."
            for name in outcome.details.get("left_out", ())
        ],
    }
    if protection.proof is not None and outcome.proof:
        score, assumptions = public_score(plan.trainer, shared.training), protection.proof.assumptions(plan.dataset)
        card |= {"guarantee": protection.proof.guarantee, "assumptions": assumptions, "score": score}
    if shared.shift is not None:
        card["prior"] = asdict(shared.shift)
    doubt, replaces = _doubt(outcome, plan.access), plan.trainer.settings.get("file")
    share = write_share(folder, shared.release, plan.dataset, card, doubt, replaces)
    check_share(folder, shared.release, plan)
    return share


def _doubt(outcome: Outcome, access: str) -> str | None:
    if outcome.proof:
        return None
    if access == "queries":
        return "the audit saw only its answers, and what it stores could give the share away"
    if stated := [finding.statement.name for finding in outcome.secrets if finding.statement]:
        return f"{stated[0]} would give the share away"
    return "it holds something that no attack could see" if outcome.unread or outcome.carried else None
