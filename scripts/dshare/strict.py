"""The same lines under jaxcpi's own audit, with its disjoint pools, strong attacks and informed attacker."""

from dataclasses import replace
from typing import Any

from jaxcpi.attacks.registry import COMBINATION
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.plan import AuditPlan, plan_of
from jaxcpi.study.audit.run import AuditRun, audit_control, audit_defense
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings
from scripts.dshare.protocol import Line, full_race
from scripts.dshare.scenarios import Scenario, Size, load


def open_audit(scenario: Scenario, size: Size, access: str) -> tuple[AuditPlan, AuditRun]:
    """The pools and the control of ``jaxcpi audit --quick``."""
    settings = StudySettings(seed=size.seed, access=access, quick=True, hidden=size.hidden)
    if size.quick:
        small = {"shadows": 128, "selection": 64, "victims": 256, "learning_rate": 0.01}
        settings = replace(settings, rows=size.rows, epochs=size.epochs, **small)
    if scenario.logistic:
        settings = replace(settings, hidden=(), learning_rate=0.1)
    plan = plan_of(load(scenario, size), settings)
    return plan, audit_control(plan, Runtime())


def audit_line(plan: AuditPlan, control: AuditRun, line: Line) -> dict[str, Any]:
    settings = dict(line.settings) | (full_race(plan.recipe) if line.full else {})
    outcome = audit_defense(
        plan, Runtime(), plan.build(Runtime(), choose(line.defense, line.strength, settings)), control
    )
    leak = outcome.headline.leak
    blends = {score.informed: score.auc for score in outcome.headline.attacks if score.attack == COMBINATION}
    return {
        "verdict": outcome.verdict,
        "informed_auc": leak.auc,
        "low": leak.auc_interval[0],
        "high": leak.auc_interval[1],
        "informed_success": leak.accuracy,
        "unaware_auc": blends.get(False, blends[True]),
        "accuracy": outcome.utility.accuracy,
        "task_auc": outcome.utility.auc,
        "group_auc": outcome.utility.groups[0].auc,
        **{name: outcome.details[name] for name in ("attacker_correlation",) if name in outcome.details},
    }
