"""Scoring the attackers on the victims, for one secret."""

import math
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.attacks.statements import Suspect, stored_numbers
from jaxcpi.attacks.table import COMBINATION
from jaxcpi.attacks.views import view_name
from jaxcpi.data.band import Band
from jaxcpi.study.attacker import Attacker, Scores
from jaxcpi.study.dealt import Dealt
from jaxcpi.study.observe import Observed
from jaxcpi.verdict.interval import PoolSize, Uncertainty, uncertainty
from jaxcpi.verdict.result import AttackScore, Finding, Leak, Statement
from jaxcpi.verdict.rule import INCONCLUSIVE, LEAKS, to_settle, verdict_of
from jaxcpi.verdict.selection import Reading, calibrate, choose_headline

_SHOWN_VICTIMS = 300
# The curve comes from another pool, so no quirk of the victims' pool can reach this.
_OUTRIGHT = 0.9


class Lineup(NamedTuple):
    """The attackers of one secret, and the attack that will head the report."""

    attackers: dict[bool, Attacker]
    """By whether they are informed. Without a defense there is only the informed one."""
    attack: str
    informed: bool
    reading: Reading
    suspect: Suspect | None = None
    """The stored number that follows the rate best among the informed attacker's shadows."""

    def score(self, views: dict[str, Any]) -> dict[bool, Scores]:
        return {informed: attacker.score(views) for informed, attacker in self.attackers.items()}


def line_up(
    band: Band, informed: Attacker, unaware: Attacker | None, views: dict[str, Any], rates: np.ndarray
) -> Lineup:
    """Choose on the defended selection models. An informed attacker may also reuse an unaware attack, backward."""
    attackers, candidates = {True: informed}, {(name, True): scores for name, scores in informed.selection.items()}
    if unaware is not None:
        attackers[False] = unaware
        candidates |= {(name, False): scores for name, scores in unaware.score(views).items()}
    reversible = [candidate for candidate in candidates if not candidate[1]]
    best = choose_headline(candidates, rates, band, (COMBINATION, True), reversible)
    return Lineup(attackers, *best, calibrate(candidates[best], rates, band, best in reversible))


def victim_pool(dealt: Dealt, secret: int) -> PoolSize:
    inside = int(dealt.dataset.inside(secret)[dealt.pools.victims].sum())
    return PoolSize(dealt.recipe.rows, inside, len(dealt.pools.victims) - inside)


def judge(dealt: Dealt, secret: int, lineup: Lineup, victims: Observed, proof: bool) -> Finding:
    group, rates = dealt.dataset.groups[secret], victims.rates[:, secret].astype(float)
    band, tolerance = group.band, float(dealt.settings.tolerance)
    pool = None if proof else victim_pool(dealt, secret)
    confidence = 1 - 0.05 / len(dealt.dataset.groups)  # Bonferroni's adjustment.
    scores = lineup.score(victims.views[secret])

    def measure(name: str, informed: bool, reading: Reading) -> tuple[AttackScore, Uncertainty, np.ndarray]:
        values = scores[informed][name]
        found, estimates = uncertainty(reading.sign * values, rates, band, pool), reading.among(values).estimate(values)
        score = AttackScore(
            attack=name,
            informed=informed,
            auc=found.auc,
            auc_interval=found.interval(confidence),
            accuracy=float((band.classify(estimates) == band.classify(rates)).mean()),
            error_points=100 * float(np.abs(estimates - rates).mean()),
        )
        return score, found, estimates

    headline, found, estimates = measure(lineup.attack, lineup.informed, lineup.reading)
    leak = Leak(
        **asdict(headline),
        flipped=lineup.reading.sign < 0,
        victims=len(rates),
        confidence=confidence,
        blind_error_points=100 * float(np.abs(rates - np.median(rates)).mean()),
        n_leaked=_rows_leaked(band, rates, estimates),
        twin_correlation=found.twin_correlation,
    )
    verdict, shown = verdict_of(leak.auc_interval, tolerance), slice(0, 2 * _SHOWN_VICTIMS, 2)
    statement = _statement(dealt, lineup.suspect, victims.views[secret], rates)
    slight = verdict == LEAKS and 0.5 < leak.auc_interval[1] < tolerance and statement is None
    verdict = verdict if statement is None else LEAKS
    unsettled = to_settle(found, confidence, tolerance, len(rates), len(dealt.dataset.y))
    return Finding(
        secret=group.text,
        rate=group.rate,
        band=asdict(band),
        verdict=verdict,
        slight=slight,
        statement=statement,
        to_settle=unsettled if verdict == INCONCLUSIVE else None,
        leak=leak,
        attacks=tuple(
            measure(name, informed, reading)[0]
            for informed, attacker in lineup.attackers.items()
            for name, reading in attacker.readings.items()
        ),
        estimates={"rate": rates[shown].round(4).tolist(), "estimate": estimates[shown].round(4).tolist()},
    )


def _statement(dealt: Dealt, suspect: Suspect | None, views: dict[str, Any], rates: np.ndarray) -> Statement | None:
    if suspect is None or (explained := suspect.explained(views[view_name(stored_numbers)], rates)) < _OUTRIGHT:
        return None
    place = dealt.trainer.survey.place(suspect.column)
    return Statement(name=place.words, path=place.path, explained=explained, two_sided=suspect.two_sided)


def _rows_leaked(band: Band, rates: np.ndarray, estimates: np.ndarray) -> float:
    """``n_leaked`` at the middle threshold, with each side's mean rate standing for its world."""
    cut = (band.classes + 1) // 2
    above = band.classify(rates) >= cut
    if above.all() or not above.any():
        return 0.0
    accuracy = min(((band.classify(estimates) >= cut) == above).mean(), 1 - 0.5 / len(rates))
    return n_leaked(float(accuracy), float(rates[~above].mean()), float(rates[above].mean()))


def n_leaked(accuracy: float, low: float, high: float) -> float:
    """Suri and Evans's Theorem 4.2: log(4ω(1 − ω)) / log(max(α₀/α₁, (1 − α₁)/(1 − α₀))), for accuracy ω."""
    ratio = max(low / high, (1 - high) / (1 - low))
    return math.log(4 * accuracy * (1 - accuracy)) / math.log(ratio) if accuracy > 0.5 and ratio > 0 else 0.0
