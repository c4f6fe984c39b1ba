"""The partner's attack on one secret: it tries each use of its rows on shadows, and its best one meets the victims."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcpi.data.band import Band
from jaxcpi.errors import InputError
from jaxcpi.fleet.mesh import join
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.finding import rows_leaked, victim_pool
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.partner.estimator import Estimates, Readings, cross_validated, exact_readings, fit_estimator, read
from jaxcpi.study.partner.fleets import observe_sets
from jaxcpi.study.partner.poison import poisons
from jaxcpi.study.partner.rows import PartnerRows, known_rows, table_size
from jaxcpi.study.partner.single_rows import ReferenceModels, study_references
from jaxcpi.study.partner.training_sets import sets_across_band
from jaxcpi.study.session.defense_choice import FittedDefense
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.verdict.auc import leak_auc
from jaxcpi.verdict.headline import choose_headline
from jaxcpi.verdict.interval import over_pools
from jaxcpi.verdict.partner import MembershipLeak, PartnerAttack
from jaxcpi.verdict.result import Leak, ToSettle
from jaxcpi.verdict.rule import INCONCLUSIVE, to_settle, verdict_of

# The outsider's audit raises a false alarm in 2.5% of runs. At this level, the partner's adds 0.5%.
_ALPHA = 0.01
_MOST_REFERENCES = 128


class PartnerResult(NamedTuple):
    verdict: str
    leak: Leak
    rows: int
    table_rows: int
    exact_error_points: float | None
    tried: tuple[PartnerAttack, ...]
    rates: np.ndarray
    estimates: np.ndarray
    to_settle: ToSettle | None
    membership: MembershipLeak | None


class _Candidate(NamedTuple):
    partner: PartnerRows
    references: ReferenceModels | None
    shadows: Readings
    estimates: Estimates
    """Cross-validated, for the shadows."""


def attack_secret(
    plan: AuditPlan, runtime: Runtime, built: FittedDefense, secret: int, settle: bool = True
) -> PartnerResult:
    """With ``settle``, more victims are trained if the first ones leave the verdict open."""
    group, proof, tolerance = plan.dataset.groups[secret], built.choice.has_proof, float(plan.settings.tolerance)
    band, candidates = group.band, list(_candidates(plan, runtime, built, secret))
    tried = tuple(_summary(each, band) for each in candidates)
    scores = {place: each.estimates.scores for place, each in enumerate(candidates)}
    nearest = min(scores, key=lambda place: tried[place].error_points)
    # All candidates' shadows have the same rates.
    partner, references, shadows, _ = candidates[choose_headline(scores, candidates[0].shadows.rates, band, nearest)]

    estimator, stages, parts = fit_estimator(partner, shadows, proof), _victims_by_stage(plan.settings, settle), []
    pool, confidence = None if proof else victim_pool(plan, secret, ["victims"]), 1 - _ALPHA / len(plan.dataset.groups)
    for run, models in enumerate(stages):
        sets = sets_across_band(partner, built, "victims", models, run)
        parts.append(read(partner, observe_sets(partner, runtime, built, sets, "the partner's victims"), references))
        estimates = estimator(victims := join(parts))
        found = over_pools([estimates.scores], [rates := victims.rates], band, pool, len(stages))
        if (verdict := verdict_of(found.interval(confidence), tolerance)) != INCONCLUSIVE:
            break
    exact = fit_estimator(partner, exact_readings(shadows), proof)(exact_readings(victims)) if proof else None
    leak = Leak(
        attack=partner.attack,
        informed=True,
        auc=found.auc,
        auc_interval=found.interval(confidence),
        accuracy=float((band.classify(estimates.values) == band.classify(rates)).mean()),
        error_points=_error(band, estimates.values, rates),
        flipped=False,
        victims=len(rates),
        confidence=confidence,
        blind_error_points=_error(band, np.median(rates), rates),
        n_leaked=rows_leaked(group, rates, estimates.values),
        twin_correlation=found.twin_correlation,
    )
    needed = to_settle(found, confidence, tolerance, len(rates), len(plan.dataset.y))
    return PartnerResult(
        verdict=verdict,
        leak=leak,
        rows=len(partner.index),
        table_rows=table_size(plan, built),
        exact_error_points=None if exact is None else _error(band, exact.values, rates),
        tried=tried,
        rates=rates,
        estimates=estimates.values,
        to_settle=needed if verdict == INCONCLUSIVE else None,
        membership=next((each.references.leak for each in candidates if each.references is not None), None),
    )


def _victims_by_stage(settings: StudySettings, settle: bool) -> tuple[int, ...]:
    if settings.victims is not None:
        return (settings.victims + settings.victims % 2,)
    if settings.quick:
        return (64,)
    return (96, 416) if settle else (96,)


def _candidates(plan: AuditPlan, runtime: Runtime, built: FittedDefense, secret: int) -> Iterator[_Candidate]:
    settings = plan.settings
    models = settings.shadows or (32 if settings.quick else 64)

    def candidate(partner: PartnerRows, references: ReferenceModels | None) -> _Candidate:
        sets = sets_across_band(partner, built, "shadows", models)
        shadows = read(partner, observe_sets(partner, runtime, built, sets, "the partner's shadows"), references)
        return _Candidate(partner, references, shadows, cross_validated(partner, shadows, built.choice.has_proof))

    if settings.known_rows:
        known = known_rows(plan, built, secret, settings.known_rows)
        yield candidate(known, study_references(known, runtime, built, min(models, _MOST_REFERENCES) // 2 * 2))
    if settings.poison:
        if not (ways := list(poisons(plan, built, secret, settings.poison))):
            raise InputError("--poison has nothing to change: the label is the secret, and images have no columns.")
        yield from (candidate(way, None) for way in ways)


def _summary(candidate: _Candidate, band: Band) -> PartnerAttack:
    partner, _, shadows, estimates = candidate
    return PartnerAttack(
        attack=partner.attack,
        rows=len(partner.index),
        column=partner.column,
        auc=leak_auc(estimates.scores, shadows.rates, band),
        error_points=_error(band, estimates.values, shadows.rates),
    )


def _error(band: Band, estimates: np.ndarray | np.floating, rates: np.ndarray) -> float:
    return band.points * float(np.abs(estimates - rates).mean())
