"""``--known-rows`` and ``--poison``: what a partner's attacks add to the outcome of an outsider's."""

from dataclasses import fields, replace

from jaxcpi.errors import InputError
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.partner.attack import PartnerResult, attack_secret
from jaxcpi.study.partner.bound import rows_to_halve
from jaxcpi.study.session.defense_choice import DefenseChoice, FittedDefense
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.verdict.partner import KnownRowsBound, PartnerLeak
from jaxcpi.verdict.result import AttackScore, Finding, Outcome
from jaxcpi.verdict.rule import INCONCLUSIVE, LEAKS, NO_LEAK, severity, worst

_SHOWN_VICTIMS = 300


def check_partner(experiment: Experiment) -> None:
    """Refuse what cannot be simulated, before any training."""
    settings, dataset = experiment.settings, experiment.dataset
    most = min(len(dataset.y), len(dataset.y) if settings.rows is None else experiment.sizes.rows) // 2
    for flag, count in (("--known-rows", settings.known_rows), ("--poison", settings.poison)):
        if count and dataset.customers is not None:
            raise InputError(f"{flag} simulates single rows, so it cannot be combined with --id.")
        if count and count > most:
            raise InputError(f"{flag} can be at most half of the rows, which is {most:,}, and not {count:,}.")


def with_partner(
    plan: AuditPlan, runtime: Runtime, defense: FittedDefense | DefenseChoice, outcome: Outcome
) -> Outcome:
    """The outcome with a proof's bound on known rows, and with the partner's attacks if the flags ask for them.

    No proof covers the partner, so the proof stands only if its attacks find no leak. An open result is not enough.
    A defense that is not yet set up is set up only for those attacks.
    """
    choice = defense.choice if isinstance(defense, FittedDefense) else defense
    findings, membership, built = [], None, None
    if plan.settings.known_rows or plan.settings.poison:
        built = defense if isinstance(defense, FittedDefense) else plan.build(runtime, choice)
    for secret, finding in enumerate(outcome.secrets):
        if choice.has_proof:
            rows, inside = rows_to_halve(plan.dataset.groups[secret]) or (None, None)
            finding = replace(finding, known_rows_bound=KnownRowsBound(rows=rows, inside=inside))
        if built is not None:
            result = attack_secret(plan, runtime, built, secret, settle=finding.verdict != LEAKS)
            finding, membership = _merged(finding, result, plan.settings.tolerance), membership or result.membership
        findings.append(finding)
    cleared = all(each.partner is None or each.partner.verdict == NO_LEAK for each in findings)
    return replace(
        outcome,
        verdict=worst([outcome.verdict, *(each.verdict for each in findings)]),
        proof=outcome.proof and cleared,
        secrets=tuple(findings),
        membership=membership,
    )


def _merged(outsider: Finding, result: PartnerResult, tolerance: float) -> Finding:
    """The partner's attack becomes the headline if its verdict is worse, or if both leak and it comes nearer.

    Where both are open, a proof answers for the outsider, so only the partner's question remains.
    """
    leak = result.leak
    partner = PartnerLeak(
        verdict=result.verdict,
        attack=leak.attack,
        rows=result.rows,
        table_rows=result.table_rows,
        victims=leak.victims,
        confidence=leak.confidence,
        auc=leak.auc,
        auc_interval=leak.auc_interval,
        error_points=leak.error_points,
        blind_error_points=leak.blind_error_points,
        exact_error_points=result.exact_error_points,
        outsider_verdict=outsider.verdict,
        tried=result.tried,
    )
    is_nearer = result.verdict == LEAKS and leak.error_points < outsider.leak.error_points
    is_open_alone = result.verdict == outsider.verdict == INCONCLUSIVE and outsider.known_rows_bound is not None
    if severity(result.verdict) <= severity(outsider.verdict) and not (is_nearer or is_open_alone):
        return replace(outsider, partner=partner)
    shown = slice(0, None, 2 * (len(result.rates) // (2 * _SHOWN_VICTIMS)) + 1)
    return replace(
        outsider,
        partner=partner,
        verdict=result.verdict,
        slight=result.verdict == LEAKS and 0.5 < leak.auc_interval[1] < tolerance and outsider.statement is None,
        to_settle=result.to_settle,
        leak=leak,
        attacks=(*outsider.attacks, AttackScore(**{at.name: getattr(leak, at.name) for at in fields(AttackScore)})),
        estimates={"rate": result.rates[shown].tolist(), "estimate": result.estimates[shown].tolist()},
    )
