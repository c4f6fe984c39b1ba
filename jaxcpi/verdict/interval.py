"""A confidence interval for the leak's AUC that counts the victims, and the finite pool that they are drawn from.

Both errors are taken on the probit scale, where a shift of the scores moves the AUC by the same amount everywhere.
``docs/method.md`` derives the pool's term.
"""

import math
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from jaxcpi.data.band import Band
from jaxcpi.data.strata import StratumWeights
from jaxcpi.verdict.auc import contributions, leak_auc, placements, sides

NORMAL = NormalDist()
# What two pools share by chance counts twice: once when each is scored by what the other taught.
_BOTH_WAYS = math.sqrt(2)
# Pocock's bound for two looks whose errors correlate by 0.58, over that for one.
_TWO_LOOKS = 2.2 / 1.96
_FINEST = 1e-4


class PoolSize(NamedTuple):
    rows: int
    """In each model's training set."""
    inside: float
    """The pool's rows of the group. For a secret that is no plain rate, their worth in its units: see ``pool_size``."""
    outside: float
    share: Callable[[np.ndarray], np.ndarray] = np.asarray
    """From the secret's value to the group's share of the rows."""


class Uncertainty(NamedTuple):
    auc: float
    victims_error: float
    pool_error: float
    twin_correlation: float
    resolution: float = _FINEST
    """How close to 0 or 1 the AUC can be measured. A few victims are often ranked without a single mistake."""

    @property
    def probit(self) -> float:
        return NORMAL.inv_cdf(min(max(self.auc, self.resolution), 1 - self.resolution))

    def interval(self, confidence: float) -> tuple[float, float]:
        reach = critical_value(confidence) * math.hypot(self.victims_error, self.pool_error)
        return min(NORMAL.cdf(self.probit - reach), self.auc), max(NORMAL.cdf(self.probit + reach), self.auc)


def pool_size(rows: int, mix: StratumWeights, band: Band, sizes: np.ndarray) -> PoolSize:
    """A stratum's quirks count by the square of how fast its share moves with the secret, over its rows in the pool."""
    noise = ((mix.at(band.high) - mix.at(band.low)) / (band.high - band.low)) ** 2 / sizes
    return PoolSize(
        rows, 1 / noise[mix.rising].sum(), 1 / noise[~mix.rising].sum(), lambda value: mix.at(value) @ mix.rising
    )


def critical_value(confidence: float) -> float:
    return NORMAL.inv_cdf((1 + confidence) / 2)


def over_pools(
    scores: Sequence[np.ndarray], rates: Sequence[np.ndarray], band: Band, pool: PoolSize | None, looks: int = 1
) -> Uncertainty:
    """For the victims of one pool or of several, each scored by attacks that learned from the others.

    ``pool`` has the rows of all these pools together. ``looks`` is how many stages could have ended the audit.
    """
    ranks = np.concatenate([placements(each, each) for each in scores])
    found = uncertainty(ranks, np.concatenate(rates), band, pool)
    factor = (_BOTH_WAYS if len(scores) > 1 else 1) * (_TWO_LOOKS if looks > 1 else 1)
    return found._replace(victims_error=factor * found.victims_error, pool_error=factor * found.pool_error)


def uncertainty(scores: np.ndarray, rates: np.ndarray, band: Band, pool: PoolSize | None) -> Uncertainty:
    """For victims that come as adjacent twins. ``pool`` is None where the rate does not change what is drawn."""
    cuts = sides(band, rates)
    # Half a mistake among the comparisons of one victim above a threshold with one below it, where twins count once.
    resolution = 0.5 / max(sum(above.sum() * (~above).sum() for above in cuts) / 4, 2)
    found = Uncertainty(leak_auc(scores, rates, band), 0, 0, 0, max(float(resolution), _FINEST))
    by_pair = np.mean([contributions(scores, above) for above in cuts], axis=0).reshape(-1, 2).sum(axis=1)
    delong = math.sqrt(len(by_pair) * by_pair.var(ddof=1)) / NORMAL.pdf(found.probit)
    # DeLong's variance collapses for tied scores and near an AUC of 1. That of independent victims is a floor.
    floor = math.sqrt(np.mean([1 / above.sum() + 1 / (~above).sum() for above in cuts]) / 2 / len(cuts))

    products = _twin_products(scores, rates)
    correlation = float(np.clip(products.mean(), 0, 1))
    pool_error = 0.0
    if pool is not None:
        gap = np.mean([rates[above].mean() - rates[~above].mean() for above in cuts])
        pool_error = float(gap) * math.sqrt(_slope_variance(products, pool.share(rates[::2]), pool) / 2)
    return found._replace(victims_error=max(delong, floor), pool_error=pool_error, twin_correlation=correlation)


def _twin_products(scores: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Each pair's product of standardized residuals. Their mean is ρ: the share of the noise that rows cause."""
    standard = (rates - rates.mean()) / rates.std()
    basis = np.vander(standard, 4)
    residuals = scores - basis @ np.linalg.lstsq(basis, scores, rcond=1e-8)[0]
    if residuals.std() <= 1e-9 * np.abs(scores).max():
        return np.zeros(len(scores) // 2)
    normal = np.array([NORMAL.inv_cdf(place) for place in placements(residuals, residuals)])
    normal = (normal - normal.mean()) / normal.std()
    return normal[::2] * normal[1::2]


def _slope_variance(products: np.ndarray, rates: np.ndarray, pool: PoolSize) -> float:
    """The variance, over pools, of the score's slope on the rate, in units of the score's noise.

    Each row adds its own amount to a model's score. With ρ₁ and ρ₀ as the shares of the noise that the two sides' rows
    cause at the mean rate r, it is rows · (ρ₁ / (r m₁) + ρ₀ / ((1 − r) m₀)).
    """
    mean = rates.mean()
    # One standard error up: the pool's term is large exactly when ρ is too small to measure well.
    total = float(np.clip(products.mean(), 0, 1) + products.std() / math.sqrt(len(products)))
    slope = np.polyfit(rates - mean, products, 1)[0]
    measured = np.clip(mean * (total + slope * (1 - mean)), 0, total)

    def variance(inside: float) -> float:
        return pool.rows * (inside / (mean * pool.inside) + (total - inside) / ((1 - mean) * pool.outside))

    # If all rows count alike, ρ₁ = r ρ. An attack on a rare group may lean on its rows far more than that.
    return float(max(variance(mean * total), variance(measured)))
