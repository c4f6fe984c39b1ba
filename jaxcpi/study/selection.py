"""What the attacker settles on the selection models: each attack's direction and scale, and which one to lead with.

Nothing here sees a victim's rate.
"""

from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jaxcpi.data.band import Band
from jaxcpi.study.auc import leak_auc, placements

Name = TypeVar("Name")
_FARTHEST_SCORE = 5
_SHRINKAGE = 0.05
_MARGIN = 0.01


class Reading(NamedTuple):
    """How to read one attack's scores as rates."""

    band: Band
    reference: np.ndarray
    slope: float
    mean: float

    @property
    def sign(self) -> int:
        return -1 if self.slope < 0 else 1

    def among(self, scores: np.ndarray) -> "Reading":
        """The same reading, with ranks taken among other scores.

        A finite pool shifts all its models' scores alike. Read against the selection pool, victims would carry the
        difference of two such shifts, and the attacker would seem far worse than one with enough rows is.
        """
        return self._replace(reference=scores)

    def estimate(self, scores: np.ndarray) -> np.ndarray:
        rates = np.clip(
            self.mean + self.slope * (placements(scores, self.reference) - 0.5), self.band.low, self.band.high
        )
        worlds = np.asarray(self.band.worlds)
        return worlds[np.abs(rates[:, None] - worlds).argmin(axis=1)] if len(worlds) else rates


def calibrate(scores: np.ndarray, rates: np.ndarray, band: Band) -> Reading:
    """Regress the rate on the score's rank."""
    ranks = placements(scores, scores) - 0.5
    return Reading(band, scores, float(ranks @ (rates - rates.mean()) / max(ranks @ ranks, 1e-12)), float(rates.mean()))


class Blend(NamedTuple):
    """A weighted sum of standardized scores."""

    centers: np.ndarray
    scales: np.ndarray
    weights: np.ndarray

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return np.clip((scores - self.centers) / self.scales, -_FARTHEST_SCORE, _FARTHEST_SCORE) @ self.weights


def blend(scores: np.ndarray, rates: np.ndarray) -> Blend:
    """Combine attacks, [models, attacks], by a ridge in which each keeps its own direction.

    An attack is penalized the more, the weaker it is alone, so that many weak ones do not dilute a strong one.
    """
    from scipy.optimize import nnls

    standardize = Blend(scores.mean(axis=0), scores.std(axis=0) + 1e-30, np.eye(scores.shape[1]))
    z, target = standardize(scores), (rates - rates.mean()) / rates.std()
    alone = z.T @ target / len(z)
    penalty = _SHRINKAGE * (np.abs(alone).max() / (np.abs(alone) + 1e-9)) ** 4
    design = np.vstack([z * np.sign(alone) / len(z) ** 0.5, np.diag(np.sqrt(np.clip(penalty, _SHRINKAGE, 1e6)))])
    weights, _ = nnls(design, np.concatenate([target / len(z) ** 0.5, np.zeros(len(alone))]))
    return standardize._replace(weights=weights * np.sign(alone))


def choose_headline(scores: Mapping[Name, np.ndarray], rates: np.ndarray, band: Band, usual: Name) -> Name:
    """The ``usual`` attack, unless another is clearly better, read forward or backward."""
    strength = {name: abs(leak_auc(values, rates, band) - 0.5) for name, values in scores.items()}
    return max(strength, key=lambda name: strength[name] + _MARGIN * (name == usual))
