"""The audit: attackers learn on shadows, settle their choices on selection models, and are scored on victims."""

from dataclasses import replace
from typing import Any, NamedTuple

from jaxcpi.attacks.probes import probes
from jaxcpi.attacks.views import view_name
from jaxcpi.data.dataset import require_rows
from jaxcpi.data.pools import FEWEST_ROWS
from jaxcpi.study.attacker import Attacker, fit_attacker
from jaxcpi.study.choice import Built, choose
from jaxcpi.study.estimators import check_estimator
from jaxcpi.study.finding import Lineup, judge, line_up, victim_pool
from jaxcpi.study.lab import Lab
from jaxcpi.study.observe import Observed, observe, test_rows
from jaxcpi.study.result import Outcome
from jaxcpi.study.utility import measure_utility
from jaxcpi.study.verdict import LEAKS, worst
from jaxcpi.study.where import Probed, where_it_leaks


class Audited(NamedTuple):
    outcome: Outcome
    lineups: list[Lineup]
    """Each secret's attackers, as they were fitted and chosen."""
    victims: Observed


def check_auditable(lab: Lab) -> None:
    """Refuse, before any training, what an audit cannot judge."""
    require_rows(lab.dataset.groups, lab.dataset.cell, FEWEST_ROWS)
    if lab.settings.estimator is not None:
        check_estimator(lab.settings.estimator)
    lab.recipe  # noqa: B018


def audit_control(lab: Lab) -> Outcome:
    return audited_control(lab).outcome


def audit_defense(lab: Lab, built: Built) -> Outcome:
    """The defended models, under the control's attackers, which are unaware, and under informed ones."""
    if built.choice.name == "none":
        return audit_control(lab)
    if lab.settings.estimator is not None:
        check_estimator(lab.settings.estimator, built.defense, built.choice.proof)
    return _audit(lab, built, [lineup.attackers[True] for lineup in audited_control(lab).lineups]).outcome


def audited_control(lab: Lab) -> Audited:
    """The undefended models. A lab audits them once."""
    if "control" not in lab.cache:
        lab.cache["control"] = _audit(lab, lab.build(choose("none")), None)
    return lab.cache["control"]  # type: ignore[no-any-return]


def _audit(lab: Lab, built: Built, unaware: list[Attacker] | None) -> Audited:
    choice, lineups = built.choice, []
    shadows, selection = observe(lab, "shadows", built), observe(lab, "selection", built)
    for secret, group in enumerate(lab.dataset.groups):
        stage = f"Fitting attacks on {group.text}" + (f" ({choice.name})" if unaware else "")
        informed = fit_attacker(lab, secret, shadows, selection, stage)
        views, rates = selection.views[secret], selection.rates[:, secret].astype(float)
        lineups.append(line_up(group.band, informed, unaware[secret] if unaware else None, views, rates))

    victims = observe(lab, "victims", built)
    findings = [judge(lab, secret, lineup, victims, choice.proof) for secret, lineup in enumerate(lineups)]
    if choice.proof and any(finding.verdict == LEAKS for finding in findings):
        # One audit in forty raises an alarm by chance. Against a proof, it counts only if it comes again.
        fresh = observe(lab, "victims", built, run=1)
        findings = [
            replace(judge(lab, secret, lineups[secret], fresh, True), first_run=first.leak)
            if first.verdict == LEAKS
            else first
            for secret, first in enumerate(findings)
        ]
    if lab.access == "weights":
        findings = [
            replace(finding, where=_where(lab, secret, shadows, victims, choice.proof))
            for secret, finding in enumerate(findings)
        ]
    assert victims.test_answers is not None
    outcome = Outcome(
        defense=choice.name,
        defense_settings=choice.values,
        proof=choice.proof,
        verdict=worst(finding.verdict for finding in findings),
        secrets=tuple(findings),
        utility=measure_utility(victims.test_answers, lab.dataset, test_rows(lab)),
        details=built.details,
        history=victims.history,
    )
    return Audited(outcome, lineups, victims)


def _where(lab: Lab, secret: int, shadows: Observed, victims: Observed, proof: bool) -> dict[str, Any]:
    known, unknown = (
        Probed(fleet.views[secret][view_name(probes)], fleet.rates[:, secret]) for fleet in (shadows, victims)
    )
    pool = None if proof else victim_pool(lab, secret)
    return where_it_leaks(known, unknown, lab.dataset.bands[secret], lab.dataset, lab.recipe.model, pool)
