"""The audit: attackers learn on shadows, settle their choices on selection models, and are scored on victims."""

from dataclasses import replace
from typing import Any, NamedTuple

from jaxcpi.attacks.probes import probes
from jaxcpi.attacks.statements import stored_numbers, suspect
from jaxcpi.attacks.views import view_name
from jaxcpi.study.attacker import fit_attacker
from jaxcpi.study.choice import Built, choose
from jaxcpi.study.dealt import Dealt
from jaxcpi.study.finding import Lineup, judge, line_up, victim_pool
from jaxcpi.study.observe import Observed, observe, test_rows
from jaxcpi.study.where import Probed, where_it_leaks
from jaxcpi.verdict.result import Finding, Outcome
from jaxcpi.verdict.rule import INCONCLUSIVE, LEAKS, worst
from jaxcpi.verdict.utility import measure_utility


class Audited(NamedTuple):
    outcome: Outcome
    lineups: list[Lineup]
    """Each secret's attackers, as they were fitted and chosen."""
    fleets: dict[str, Observed]
    """By role."""


def audit_control(dealt: Dealt) -> Audited:
    """The undefended models."""
    return _audit(dealt, dealt.build(choose("none")), None)


def audit_defense(dealt: Dealt, built: Built, control: Audited) -> Outcome:
    """The defended models, under the control's attackers, which are unaware, and under informed ones."""
    return control.outcome if built.choice.name == "none" else _audit(dealt, built, control).outcome


def _audit(dealt: Dealt, built: Built, control: Audited | None) -> Audited:
    def fleet(role: str) -> Observed:
        return observe(dealt, role, built, undefended=control and control.fleets[role])

    choice, lineups = built.choice, []
    shadows, selection = fleet("shadows"), fleet("selection")
    for secret, group in enumerate(dealt.dataset.groups):
        stage = f"Fitting attacks on {group.text}" + (f" ({choice.name})" if control else "")
        informed = fit_attacker(dealt, secret, shadows, selection, stage)
        unaware = None if control is None else control.lineups[secret].attackers[True]
        views, rates = selection.views[secret], selection.rates[:, secret].astype(float)
        lineup = line_up(group.band, informed, unaware, views, rates)
        if (numbers := shadows.views[secret].get(view_name(stored_numbers))) is not None:
            lineup = lineup._replace(suspect=suspect(numbers, shadows.rates[:, secret].astype(float)))
        lineups.append(lineup)
    victims = fleet("victims")
    findings = [judge(dealt, secret, lineup, victims, choice.proof) for secret, lineup in enumerate(lineups)]
    if choice.proof and any(finding.verdict == LEAKS for finding in findings):
        # One audit in forty raises an alarm by chance. Against a proof, it counts only if it comes again.
        fresh = observe(dealt, "victims", built, run=1)
        findings = [
            replace(judge(dealt, secret, lineups[secret], fresh, True), first_run=first.leak)
            if first.verdict == LEAKS
            else first
            for secret, first in enumerate(findings)
        ]
    if dealt.access == "weights" and dealt.trainer.network is not None:
        findings = [
            replace(finding, where=_where(dealt, secret, shadows, victims, choice.proof))
            for secret, finding in enumerate(findings)
        ]
    proof = choice.proof and not dealt.carried
    unread = dealt.trainer.survey.unread if dealt.access == "weights" and not proof else ()
    findings = [_with_unseen(finding, secret, dealt, bool(unread)) for secret, finding in enumerate(findings)]
    assert victims.test_answers is not None
    outcome = Outcome(
        defense=choice.name,
        defense_settings=choice.values,
        proof=proof,
        unread=unread,
        carried=tuple(each.sentence for each in dealt.carried),
        verdict=worst(finding.verdict for finding in findings),
        secrets=tuple(findings),
        utility=measure_utility(victims.test_answers, dealt.dataset, test_rows(dealt)),
        details=built.details,
        history=victims.history,
    )
    return Audited(
        outcome, lineups, {"shadows": shadows._replace(views=[]), "selection": selection, "victims": victims}
    )


def _with_unseen(finding: Finding, secret: int, dealt: Dealt, unread: bool) -> Finding:
    """What no attack saw is never called safe."""
    if any(secret in each.secrets for each in dealt.carried):
        return replace(finding, verdict=LEAKS, slight=False, to_settle=None)
    if (unread or dealt.carried) and finding.verdict != LEAKS:
        return replace(finding, verdict=INCONCLUSIVE, to_settle=None)
    return finding


def _where(dealt: Dealt, secret: int, shadows: Observed, victims: Observed, proof: bool) -> dict[str, Any]:
    known, unknown = (
        Probed(fleet.views[secret][view_name(probes)], fleet.rates[:, secret]) for fleet in (shadows, victims)
    )
    pool = None if proof else victim_pool(dealt, secret)
    return where_it_leaks(known, unknown, dealt.dataset.bands[secret], dealt.dataset, dealt.recipe.model, pool)
