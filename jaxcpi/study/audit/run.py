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
from jaxcpi.study.audit.selected_rows import attack_selected_rows, combine, first_selections, proof_check_of
from jaxcpi.study.audit.stages import Purpose, Stage, StopOn, stages_for
from jaxcpi.study.session.defense_choice import DefenseChoice, FittedDefense, choose
from jaxcpi.threads import in_background
from jaxcpi.verdict.result import Finding, Outcome
from jaxcpi.verdict.rule import INCONCLUSIVE, LEAKS, worst
from jaxcpi.verdict.sequential import leaks_clearly, states_exactly
from jaxcpi.verdict.utility import measure_utility, predictions_in

# Once the pools' error is this much of the victims', more models narrow an interval by too little.
_POOL_BOUND = 1.5


class AuditRun(NamedTuple):
    outcome: Outcome
    attacker_sets: list[dict[str, AttackerSet]]
    """For each secret, the attackers of each pool that was scored."""
    fleets: dict[str, FleetViews]
    purpose: Purpose
    stage: Stage
    """The one that ended it."""


def audit_control(plan: AuditPlan, runtime: Runtime, purpose: Purpose = Purpose.MEASURE) -> AuditRun:
    """The undefended models. Audits of defenses that use this control have the same ``purpose``."""
    return _audit(plan, runtime, plan.build(runtime, choose("none")), purpose, None, {})


def audit_defense(plan: AuditPlan, runtime: Runtime, built: FittedDefense, control: AuditRun) -> Outcome:
    """The defended models, under the control's attackers, which are unaware, and under informed ones."""
    if built.choice.name == "none":
        return control.outcome
    return _audit(plan, runtime, built, control.purpose, control, {}).outcome


def purpose_for(choice: DefenseChoice) -> Purpose:
    """Of an audit whose result is the verdict on this one defense."""
    return Purpose.PROOF if choice.has_proof else Purpose.VERDICT


def _audit(
    plan: AuditPlan,
    runtime: Runtime,
    built: FittedDefense,
    purpose: Purpose,
    control: AuditRun | None,
    fleets: dict[str, FleetViews],
) -> AuditRun:
    """``fleets`` has the models that are trained already."""
    choice, secrets = built.choice, range(len(plan.dataset.groups))
    stages = stages_for(plan, choice, purpose)
    looks = sum(stage.stop_on is StopOn.VERDICT for stage in stages)
    selections = in_background(lambda: first_selections(plan, built)) if choice.has_proof and plan.crossed else None

    def judged(stage: Stage, fleets: Mapping[str, FleetViews], secret: int) -> ScoredSecret:
        victims = {role: fleets[role].first(secret, models) for role, models in stage.score.items()}
        return judge(plan, secret, attacker_sets[secret], victims, choice.has_proof, looks)

    for stage in stages:
        if control is not None and not choice.has_proof and stage.stop_on is StopOn.VERDICT:
            control = _at_full_strength(plan, runtime, control)
        counts = {role: stage.models(role) for role in stage.fit}
        fleets = observe_all(plan, runtime, built, counts, 0, fleets, {} if control is None else control.fleets)
        attacker_sets = [
            fit_attackers(
                plan, runtime, s, choice, stage, fleets, None if control is None else control.attacker_sets[s]
            )
            for s in secrets
        ]
        found = [judged(stage, fleets, secret) for secret in secrets]
        if all(_settled(each, stage, float(plan.settings.tolerance)) for each in found):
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
    proof_check = None
    if selections is not None:
        rows = attack_selected_rows(plan, runtime, built, selections.result())
        proof_check, few_models = proof_check_of(rows, findings), stage.stop_on is StopOn.NO_ALARM
        findings = [combine(*pair, few_models) for pair in zip(rows.findings, findings, strict=True)]
    outcome = replace(_outcome(plan, built, stage, fleets, findings), proof_check=proof_check)
    return AuditRun(outcome, attacker_sets, fleets, purpose, stage)


def _at_full_strength(plan: AuditPlan, runtime: Runtime, control: AuditRun) -> AuditRun:
    """A defense without a proof may pass only against unaware attackers that had their usual number of shadows."""
    if control.stage.stop_on is not StopOn.CLEAR_LEAK:
        return control
    return _audit(plan, runtime, plan.build(runtime, choose("none")), Purpose.MEASURE, None, control.fleets)


def _settled(judged: ScoredSecret, stage: Stage, tolerance: float) -> bool:
    finding, found = judged
    match stage.stop_on:
        case StopOn.EXACT_STATEMENT:
            return states_exactly(finding)
        case StopOn.CLEAR_LEAK:
            return states_exactly(finding) or leaks_clearly(finding, found, tolerance)
        case StopOn.NO_ALARM:
            return finding.verdict != LEAKS
        case StopOn.VERDICT:
            return finding.verdict != INCONCLUSIVE or found.pool_error > _POOL_BOUND * found.victims_error


def _outcome(
    plan: AuditPlan, built: FittedDefense, stage: Stage, fleets: Mapping[str, FleetViews], findings: list[Finding]
) -> Outcome:
    choice, victims = built.choice, fleets["victims"]
    proof = choice.has_proof and not plan.violations
    unread = plan.trainer.release_info.unread if plan.access == "weights" and not proof else ()
    findings = [_with_unseen(finding, secret, plan, bool(unread)) for secret, finding in enumerate(findings)]
    assert victims.test_answers is not None and victims.history is not None
    refitted = sum(fleet.refitted for fleet in fleets.values())
    return Outcome(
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
        stopped_early=stage.stop_on in (StopOn.EXACT_STATEMENT, StopOn.CLEAR_LEAK),
    )


def _with_unseen(finding: Finding, secret: int, plan: AuditPlan, unread: bool) -> Finding:
    """What no attack saw is never called safe."""
    if any(secret in each.secrets for each in plan.violations):
        return replace(finding, verdict=LEAKS, slight=False, to_settle=None)
    if (unread or plan.violations) and finding.verdict != LEAKS:
        return replace(finding, verdict=INCONCLUSIVE, to_settle=None)
    return finding
