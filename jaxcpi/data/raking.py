"""Raking: weights of the form exp(θ · features) under which several figures take given values at once.

The weights have one factor for each figure and none for a combination, so they keep the figures' odds ratios.
"""

from typing import NamedTuple

import numpy as np

LONGEST_STEP = 2.0
"""The most that one Newton step may change the logarithm of a weight."""
_STEPS, _TOLERANCE = 60, 1e-9


class Margins(NamedTuple):
    """The figures to rake, as one column each."""

    features: np.ndarray
    """[rows, figures]: each row's standardized value, and 0 where it does not count toward the figure."""
    counted: np.ndarray
    """[rows, figures]: whether it counts."""
    centers: np.ndarray
    scales: np.ndarray

    def standardized(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centers) / self.scales  # type: ignore[no-any-return]

    def at(self, rows: np.ndarray) -> "Margins":
        return self._replace(features=self.features[rows], counted=self.counted[rows])


def margins_of(values: np.ndarray, centers: np.ndarray) -> Margins:
    """From [rows, figures] with NaN for a row that does not count."""
    counted = ~np.isnan(values)
    gaps = np.where(counted, values - centers, 0)
    scales = np.sqrt((gaps**2).sum(axis=0) / np.maximum(counted.sum(axis=0), 1))
    scales = np.where(scales > 0, scales, 1)
    return Margins(gaps / scales, counted, centers, scales)


def rake(margins: Margins, base: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """Weights in proportion to ``base`` · exp(θ · features) that sum to 1, or None if no θ gives these values."""
    if not base.any():
        return None
    weights, wanted = base / base.sum(), margins.standardized(values)
    features, counted = margins.features, margins.counted.astype(float)
    for _ in range(_STEPS):
        means = weights @ features
        gaps = wanted * (weights @ counted) - means
        if np.abs(gaps).max() < _TOLERANCE:
            return weights  # type: ignore[no-any-return]
        covariance = (features.T * weights) @ features - np.outer(means, means)
        change = np.where(weights > 0, (features - means) @ np.linalg.lstsq(covariance, gaps, rcond=1e-12)[0], 0)
        weights = weights * np.exp(change / max(1, np.abs(change).max() / LONGEST_STEP))
        weights /= weights.sum()
    return None
