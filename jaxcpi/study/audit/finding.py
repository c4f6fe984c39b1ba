"""Scoring the attackers on the victims, for one secret."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from jaxcpi.attacks.registry import COMBINATION
from jaxcpi.attacks.statements import stored_numbers
from jaxcpi.attacks.views import view_name
from jaxcpi.data.groups import Group, row_shares, strata_of
from jaxcpi.data.pools import ROLES
from jaxcpi.data.strata import StratumWeights
from jaxcpi.formats.objects.place import Place
from jaxcpi.study.audit.attacker import AttackerSet
from jaxcpi.study.audit.observe import ViewSample
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.verdict.headline import ScoreCalibration
from jaxcpi.verdict.interval import PoolSize, Uncertainty, over_pools, pool_size
from jaxcpi.verdict.result import AttackScore, Finding, Leak, LeakingNumber
from jaxcpi.verdict.rule import INCONCLUSIVE, LEAKS, to_settle, verdict_of

_SHOWN_VICTIMS = 300
# The curve comes from another pool, so no quirk of the victims' pool can reach this.
_OUTRIGHT = 0.9


class ScoredSecret(NamedTuple):
    finding: Finding
    uncertainty: Uncertainty


def victim_pool(plan: AuditPlan, secret: int, roles: Iterable[str]) -> PoolSize:
    rows = np.concatenate([getattr(plan.pools, role) for role in roles if role in ROLES])
    dataset, group = plan.dataset, plan.dataset.groups[secret]
    units = group.units.among(rows)
    sizes = np.bincount(strata_of(dataset.groups, dataset.cell[units])[secret])
    drawn = round(plan.recipe.rows * len(units) / len(rows))
    return pool_size(drawn, _drawn_mix(group), group.band, sizes)


def _drawn_mix(group: Group) -> StratumWeights:
    """The strata's shares of a draw's rows. They differ from the weighted shares where weights follow the secret."""
    if group.side_weights is None:
        return group.mix
    values = np.linspace(group.band.low, group.band.high)
    return replace(group.mix, values=values, shares=row_shares(group, values))


def judge(
    plan: AuditPlan,
    secret: int,
    attacker_sets: Mapping[str, AttackerSet],
    victims: Mapping[str, ViewSample],
    proof: bool,
    looks: int,
    place: Callable[[int], Place] | None = None,
) -> ScoredSecret:
    """Score each pool's victims with that pool's attackers, who may have chosen a headline attack of their own.

    ``place`` names a column of the stored numbers, if these are not the trainer's.
    """
    group, tolerance = plan.dataset.groups[secret], float(plan.settings.tolerance)
    band, pool = group.band, None if proof else victim_pool(plan, secret, victims)
    confidence = 1 - 0.05 / (len(plan.dataset.groups) * max(plan.larger, 1))  # Bonferroni's adjustment.
    scores = [attacker_sets[role].score(sample.views) for role, sample in victims.items()]
    lined, by_pool = (
        [attacker_sets[role] for role in victims],
        [sample.rates.astype(float) for sample in victims.values()],
    )
    rates = np.concatenate(by_pool)

    def measure(
        name: str, informed: bool, picks: Sequence[tuple[np.ndarray, ScoreCalibration]]
    ) -> tuple[AttackScore, Uncertainty, np.ndarray]:
        found = over_pools([reading.sign * values for values, reading in picks], by_pool, band, pool, looks)
        estimates = np.concatenate([reading.among(values).estimate(values) for values, reading in picks])
        score = AttackScore(
            attack=name,
            informed=informed,
            auc=found.auc,
            auc_interval=found.interval(confidence),
            accuracy=float((band.classify(estimates) == band.classify(rates)).mean()),
            error_points=band.points * float(np.abs(estimates - rates).mean()),
        )
        return score, found, estimates

    def one_attack(name: str, informed: bool) -> AttackScore:
        each = zip(scores, lined, strict=True)
        return measure(
            name, informed, [(s[informed][name], own.attackers[informed].readings[name]) for s, own in each]
        )[0]

    heads = [(own.attack, own.informed, own.reading.sign < 0) for own in lined]
    attack, informed, flipped = max(heads, key=lambda head: (heads.count(head), head[0] == COMBINATION))
    picks = [(each[own.informed][own.attack], own.reading) for each, own in zip(scores, lined, strict=True)]
    headline, found, estimates = measure(attack, informed, picks)
    leak = Leak(
        **asdict(headline),
        flipped=flipped,
        victims=len(rates),
        confidence=confidence,
        blind_error_points=band.points * float(np.abs(rates - np.median(rates)).mean()),
        n_leaked=rows_leaked(group, rates, estimates),
        twin_correlation=found.twin_correlation,
    )
    statement = _statement(place or plan.trainer.release_info.place, attacker_sets, victims)
    verdict = verdict_of(leak.auc_interval, tolerance) if statement is None else LEAKS
    shown = slice(0, None, 2 * -(-len(rates) // (2 * _SHOWN_VICTIMS)))
    digits = max(4, 2 - math.floor(math.log10(band.high - band.low)))
    unsettled = to_settle(found, confidence, tolerance, len(rates), len(plan.dataset.y))
    finding = Finding(
        secret=group.text,
        figure=group.figure,
        asked={"secret": group.secret, "within": group.within},
        rate=group.rate,
        band=asdict(band),
        verdict=verdict,
        slight=verdict == LEAKS and 0.5 < leak.auc_interval[1] < tolerance and statement is None,
        statement=statement,
        to_settle=unsettled if verdict == INCONCLUSIVE else None,
        leak=leak,
        attacks=tuple(
            one_attack(name, informed) for informed, each in lined[0].attackers.items() for name in each.readings
        ),
        estimates={"rate": rates[shown].round(digits).tolist(), "estimate": estimates[shown].round(digits).tolist()},
    )
    return ScoredSecret(finding, found)


def _statement(
    place_of: Callable[[int], Place], attacker_sets: Mapping[str, AttackerSet], victims: Mapping[str, ViewSample]
) -> LeakingNumber | None:
    """The middle one of the pools' suspects."""
    found = [
        (suspect.explained(sample.views[view_name(stored_numbers)], sample.rates.astype(float)), suspect)
        for role, sample in victims.items()
        if (suspect := attacker_sets[role].attackers[True].suspect) is not None
    ]
    if not found or (middle := sorted(found, key=itemgetter(0))[len(found) // 2])[0] < _OUTRIGHT:
        return None
    place = place_of(middle[1].column)
    return LeakingNumber(name=place.words, path=place.path, explained=middle[0], two_sided=middle[1].two_sided)


def rows_leaked(group: Group, rates: np.ndarray, estimates: np.ndarray) -> float:
    """``n_leaked`` at the middle threshold, with each side's mean rate standing for its world."""
    band, shares = group.band, row_shares(group, rates) @ group.mix.rising
    cut = (band.classes + 1) // 2
    above = band.classify(rates) >= cut
    if above.all() or not above.any():
        return 0.0
    accuracy = min(((band.classify(estimates) >= cut) == above).mean(), 1 - 0.5 / len(rates))
    return n_leaked(float(accuracy), float(shares[~above].mean()), float(shares[above].mean()))


def n_leaked(accuracy: float, low: float, high: float) -> float:
    """Suri and Evans's Theorem 4.2: log(4ω(1 − ω)) / log(max(α₀/α₁, (1 − α₁)/(1 − α₀))), for accuracy ω."""
    ratio = max(low / high, (1 - high) / (1 - low))
    return math.log(4 * accuracy * (1 - accuracy)) / math.log(ratio) if accuracy > 0.5 and ratio > 0 else 0.0
