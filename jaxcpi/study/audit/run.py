"""The audit: several fleets, each scored by attacks that were fitted and chosen on those that share no row with it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.attacker import AttackerSet, fit_attackers
from jaxcpi.study.audit.attribution import where_it_leaks
from jaxcpi.study.audit.finding import ScoredSecret, judge
from jaxcpi.study.audit.observe import FleetViews, observe_all
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.audit.stages import Stage, stages_for
from jaxcpi.study.session.defense_choice import FittedDefense, choose
from jaxcpi.verdict.result import Finding, Outcome
from jaxcpi.verdict.rule import INCONCLUSIVE, LEAKS, worst
from jaxcpi.verdict.utility import measure_utility, predictions_in

_EXACT = 0.995
# Once the pools' error is this much of the victims', more models narrow an interval by too little.
_POOL_BOUND = 1.5


class AuditRun(NamedTuple):
    outcome: Outcome
    attacker_sets: list[dict[str, AttackerSet]]
    """For each secret, the attackers of each pool that was scored."""
    fleets: dict[str, FleetViews]


def audit_control(plan: AuditPlan, runtime: Runtime) -> AuditRun:
    """The undefended models."""
    return _audit(plan, runtime, plan.build(runtime, choose("none")), None)


def audit_defense(plan: AuditPlan, runtime: Runtime, built: FittedDefense, control: AuditRun) -> Outcome:
    """The defended models, under the control's attackers, which are unaware, and under informed ones."""
    return control.outcome if built.choice.name == "none" else _audit(plan, runtime, built, control).outcome


def _audit(plan: AuditPlan, runtime: Runtime, built: FittedDefense, control: AuditRun | None) -> AuditRun:
    choice, secrets, fleets = built.choice, range(len(plan.dataset.groups)), {}  # type: ignore[var-annotated]
    stages = stages_for(plan, choice)
    undefended = {} if control is None else control.fleets
    looks = sum(not stage.early for stage in stages)

    def judged(stage: Stage, fleets: Mapping[str, FleetViews], secret: int) -> ScoredSecret:
        victims = {role: fleets[role].first(secret, models) for role, models in stage.score.items()}
        return judge(plan, secret, attacker_sets[secret], victims, choice.has_proof, looks)

    for stage in stages:
        fleets = observe_all(
            plan, runtime, built, {role: stage.models(role) for role in stage.fit}, 0, fleets, undefended
        )
        attacker_sets = [
            fit_attackers(
                plan, runtime, s, choice, stage, fleets, None if control is None else control.attacker_sets[s]
            )
            for s in secrets
        ]
        found = [judged(stage, fleets, secret) for secret in secrets]
        if all(_settled(each, stage) for each in found):
            break
    findings = [each.finding for each in found]
    if choice.has_proof and any(finding.verdict == LEAKS for finding in findings):
        # One audit in forty raises an alarm by chance. Against a proof, it counts only if it comes again.
        fresh = observe_all(plan, runtime, built, stage.score, 1, {}, {})
        findings = [
            replace(judged(stage, fresh, secret).finding, first_run=first.leak) if first.verdict == LEAKS else first
            for secret, first in enumerate(findings)
        ]
    if "probes" in plan.attacks(choice):
        findings = [
            replace(findings[s], where=where_it_leaks(plan, s, stage, fleets, choice.has_proof)) for s in secrets
        ]
    proof = choice.has_proof and not plan.violations
    unread = plan.trainer.release_info.unread if plan.access == "weights" and not proof else ()
    findings = [_with_unseen(finding, secret, plan, bool(unread)) for secret, finding in enumerate(findings)]
    victims = fleets["victims"]
    assert victims.test_answers is not None and victims.history is not None
    refitted = sum(fleet.refitted for fleet in fleets.values())
    outcome = Outcome(
        defense=choice.name,
        defense_settings=choice.values,
        proof=proof,
        unread=unread,
        skipped_attacks=plan.skipped(choice),
        carried=tuple(each.sentence for each in plan.violations),
        verdict=worst(finding.verdict for finding in findings),
        secrets=tuple(findings),
        utility=measure_utility(predictions_in(victims.test_answers, plan.dataset), plan.dataset, plan.test_rows),
        models=stage.totals,
        details=built.details | ({"refitted_models": refitted} if refitted else {}),
        history=victims.history,
    )
    return AuditRun(outcome, attacker_sets, fleets)


def _settled(judged: ScoredSecret, stage: Stage) -> bool:
    finding, found = judged
    if stage.early:
        return finding.statement is not None and finding.statement.explained > _EXACT
    return finding.verdict != INCONCLUSIVE or found.pool_error > _POOL_BOUND * found.victims_error


def _with_unseen(finding: Finding, secret: int, plan: AuditPlan, unread: bool) -> Finding:
    """What no attack saw is never called safe."""
    if any(secret in each.secrets for each in plan.violations):
        return replace(finding, verdict=LEAKS, slight=False, to_settle=None)
    if (unread or plan.violations) and finding.verdict != LEAKS:
        return replace(finding, verdict=INCONCLUSIVE, to_settle=None)
    return finding
