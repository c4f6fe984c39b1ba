"""``ridge.fit_ridge`` in NumPy, for views of many shapes, each of which JAX would compile anew."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

PENALTIES = np.logspace(-2.5, 3.5, 19, dtype=np.float32)
FARTHEST = 6


class HostRidge(NamedTuple):
    """A ridge on standardized and clipped features. It applies to NumPy's arrays and to JAX's alike."""

    mean: np.ndarray
    gain: np.ndarray
    slope: np.ndarray
    farthest: float
    """Standardized features are clipped to this many standard deviations."""

    def standard(self, x: Float[np.ndarray, "models features"]) -> np.ndarray:
        return ((x - self.mean) * self.gain).clip(-self.farthest, self.farthest).astype(np.float32)

    def __call__(self, x: Float[np.ndarray, "models features"]) -> Float[np.ndarray, " models"]:
        """The estimated rate, less the shadows' mean rate."""
        return self.standard(x) @ self.slope


def fit_host_ridge(x: Float[np.ndarray, "models features"], rates: np.ndarray, farthest: float = FARTHEST) -> HostRidge:
    """On standardized features, with the penalty that has the least leave-one-out error."""
    mean, spread = np.mean(x, axis=0, dtype=float), np.std(x, axis=0, dtype=float)
    gain = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-5 * np.abs(mean) + 1e-7)
    ridge = HostRidge(mean, gain, np.zeros(0), farthest)
    design, target = ridge.standard(x), rates - np.mean(rates, dtype=float)
    design -= design.mean(axis=0)
    wide = design.shape[1] > len(design)
    sizes, axes = np.linalg.eigh((design @ design.T if wide else design.T @ design).astype(float))
    sizes = np.maximum(sizes, 0)
    scores = axes * np.sqrt(sizes) if wide else design @ axes
    inverse = 1 / (sizes[:, None] + len(x) * PENALTIES)
    residuals = target[:, None] - scores @ (inverse * (target @ scores)[:, None])
    best = np.argmin(((residuals / np.maximum(1 - 1 / len(x) - scores**2 @ inverse, 1e-6)) ** 2).sum(axis=0))
    return ridge._replace(slope=residuals[:, best] @ design / (len(x) * PENALTIES[best]))
