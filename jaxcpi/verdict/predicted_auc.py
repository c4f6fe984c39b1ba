"""From Hotelling's T², as a finite table gives it, to the AUC of the best linear attacker and its interval."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chndtr, chndtrinc, ndtr, ndtri

_GRID = (np.arange(400) + 0.5) / 400
_NEARLY_NORMAL = 2_000
"""From this value on, a noncentral χ² is inverted through its square root, which is close to normal."""


class Estimate(NamedTuple):
    value: float
    low: float
    high: float


def true_separation(
    squared: float, chance_mean: float, chance_variance: float, signal_variance: float, confidence: float
) -> Estimate:
    """The true ΔᵀΣ⁻¹Δ, from the table's. The arguments are the fields of ``attacks.closed_form.Separation``.

    The table's value is taken as a scaled noncentral χ² with the same mean and variance (Satterthwaite's
    approximation), and the interval holds every noncentrality under which it is not in a tail.
    """
    scale = max(chance_variance / (2 * chance_mean + 1e-300), signal_variance / (4 * squared + 1e-300), 1e-300)
    freedom, excess = max(chance_variance / (2 * scale**2), 1.0), (squared - chance_mean) / scale
    tail = (1 - confidence) / 2
    # A table that falls short of chance says no more about the upper end than one that just meets it.
    low, high = (
        _noncentrality(freedom + excess, freedom, 1 - tail),
        _noncentrality(freedom + max(excess, 0), freedom, tail),
    )
    return Estimate(scale * max(excess, 0), scale * low, scale * high)


def _noncentrality(observed: float, freedom: float, probability: float) -> float:
    """The noncentrality at which ``observed`` is this quantile, or 0 if there is none."""
    if observed - freedom > _NEARLY_NORMAL:
        spread = math.sqrt(1 + freedom / (2 * (observed - freedom)))
        return float(max(math.sqrt(observed - freedom) - spread * ndtri(probability), 0) ** 2)
    if observed <= 0 or chndtr(observed, freedom, 0) <= probability:
        return 0.0
    return float(chndtrinc(observed, freedom, probability))


def band_auc(separation: float, rows: int) -> float:
    """The AUC for telling a band's upper half from its lower half, from a model of so many rows.

    Two values δ apart are ranked rightly with the probability Φ(signal · δ / √2). Between the halves of a band, δ has
    a triangular distribution. ``separation`` is for a secret that is measured in widths of its band.
    """
    if separation <= 0:
        return 0.5
    density = np.minimum(_GRID, 1 - _GRID)
    return min(float(np.average(ndtr(math.sqrt(rows * separation / 2) * _GRID), weights=density)), 1.0)
