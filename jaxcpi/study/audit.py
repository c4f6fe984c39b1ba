"""The audit: several fleets, each scored by attacks that were fitted and chosen on those that share no row with it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from jaxcpi.study.attacker import Lineup, line_up
from jaxcpi.study.choice import Built, choose
from jaxcpi.study.dealt import Dealt
from jaxcpi.study.finding import Judged, judge
from jaxcpi.study.observe import Observed, observe_all
from jaxcpi.study.stages import Stage, stages_for
from jaxcpi.study.where import where_it_leaks
from jaxcpi.verdict.result import Finding, Outcome
from jaxcpi.verdict.rule import INCONCLUSIVE, LEAKS, worst
from jaxcpi.verdict.utility import measure_utility, predictions_in

_EXACT = 0.995
# Once the pools' error is this much of the victims', more models narrow an interval by too little.
_POOL_BOUND = 1.5


class Audited(NamedTuple):
    outcome: Outcome
    lineups: list[dict[str, Lineup]]
    """For each secret, the attackers of each pool that was scored."""
    fleets: dict[str, Observed]


def audit_control(dealt: Dealt) -> Audited:
    """The undefended models."""
    return _audit(dealt, dealt.build(choose("none")), None)


def audit_defense(dealt: Dealt, built: Built, control: Audited) -> Outcome:
    """The defended models, under the control's attackers, which are unaware, and under informed ones."""
    return control.outcome if built.choice.name == "none" else _audit(dealt, built, control).outcome


def _audit(dealt: Dealt, built: Built, control: Audited | None) -> Audited:
    choice, secrets, fleets = built.choice, range(len(dealt.dataset.groups)), {}  # type: ignore[var-annotated]
    stages = stages_for(dealt, choice)
    undefended = {} if control is None else control.fleets
    looks = sum(not stage.early for stage in stages)

    def judged(stage: Stage, fleets: Mapping[str, Observed], secret: int) -> Judged:
        victims = {role: fleets[role].first(secret, models) for role, models in stage.score.items()}
        return judge(dealt, secret, lineups[secret], victims, choice.proof, looks)

    for stage in stages:
        fleets = observe_all(dealt, built, {role: stage.models(role) for role in stage.fit}, 0, fleets, undefended)
        lineups = [
            line_up(dealt, s, choice, stage, fleets, None if control is None else control.lineups[s]) for s in secrets
        ]
        found = [judged(stage, fleets, secret) for secret in secrets]
        if all(_settled(each, stage) for each in found):
            break
    findings = [each.finding for each in found]
    if choice.proof and any(finding.verdict == LEAKS for finding in findings):
        # One audit in forty raises an alarm by chance. Against a proof, it counts only if it comes again.
        fresh = observe_all(dealt, built, stage.score, 1, {}, {})
        findings = [
            replace(judged(stage, fresh, secret).finding, first_run=first.leak) if first.verdict == LEAKS else first
            for secret, first in enumerate(findings)
        ]
    if "probes" in dealt.attacks(choice):
        findings = [replace(findings[s], where=where_it_leaks(dealt, s, stage, fleets, choice.proof)) for s in secrets]
    proof = choice.proof and not dealt.carried
    unread = dealt.trainer.survey.unread if dealt.access == "weights" and not proof else ()
    findings = [_with_unseen(finding, secret, dealt, bool(unread)) for secret, finding in enumerate(findings)]
    victims = fleets["victims"]
    assert victims.test_answers is not None and victims.history is not None
    refitted = sum(fleet.refitted for fleet in fleets.values())
    outcome = Outcome(
        defense=choice.name,
        defense_settings=choice.values,
        proof=proof,
        unread=unread,
        skipped_attacks=dealt.skipped(choice),
        carried=tuple(each.sentence for each in dealt.carried),
        verdict=worst(finding.verdict for finding in findings),
        secrets=tuple(findings),
        utility=measure_utility(predictions_in(victims.test_answers, dealt.dataset), dealt.dataset, dealt.test_rows),
        models=stage.totals,
        details=built.details | ({"refitted_models": refitted} if refitted else {}),
        history=victims.history,
    )
    return Audited(outcome, lineups, fleets)


def _settled(judged: Judged, stage: Stage) -> bool:
    finding, found = judged
    if stage.early:
        return finding.statement is not None and finding.statement.explained > _EXACT
    return finding.verdict != INCONCLUSIVE or found.pool_error > _POOL_BOUND * found.victims_error


def _with_unseen(finding: Finding, secret: int, dealt: Dealt, unread: bool) -> Finding:
    """What no attack saw is never called safe."""
    if any(secret in each.secrets for each in dealt.carried):
        return replace(finding, verdict=LEAKS, slight=False, to_settle=None)
    if (unread or dealt.carried) and finding.verdict != LEAKS:
        return replace(finding, verdict=INCONCLUSIVE, to_settle=None)
    return finding
