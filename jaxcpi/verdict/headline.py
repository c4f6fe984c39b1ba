"""The attacker's model selection: calibrating each attack, combining them, and choosing the headline attack.

All of it uses the attacker's own selection models, and never a victim's rate. Their pool may hold only a hundred rows
of a rare group, so sampling noise can hide or reverse a leak there. For that reason, selection never reverses the
direction that an informed attack learned from its shadow models.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from jaxcpi.data.band import Band
from jaxcpi.verdict.auc import leak_auc, placements

Name = TypeVar("Name")
_MAX_Z_SCORE = 5
_SHRINKAGE = 0.05
_MARGIN = 0.05
_SWEEPS = 200
_EXACT = 0.98
# At or above this correlation with the rate, the combination's weights come from the selection models alone.
_TRUSTED_CORRELATION = 0.6


class ScoreCalibration(NamedTuple):
    """A linear map from the ranks of one attack's scores to estimated rates."""

    band: Band
    reference: np.ndarray
    slope: float
    mean: float

    @property
    def sign(self) -> int:
        return -1 if self.slope < 0 else 1

    def among(self, scores: np.ndarray) -> "ScoreCalibration":
        """The same calibration, with ranks taken among ``scores`` instead of the selection models' scores.

        Sampling noise in a pool of rows shifts the scores of all its models by the same amount. Ranking victims against
        the selection models would include the difference between two such shifts, and make the attacker look much worse
        than one with enough rows would be.
        """
        return self._replace(reference=scores)

    def estimate(self, scores: np.ndarray) -> np.ndarray:
        rates = np.clip(
            self.mean + self.slope * (placements(scores, self.reference) - 0.5), self.band.low, self.band.high
        )
        worlds = np.asarray(self.band.worlds)
        return worlds[np.abs(rates[:, None] - worlds).argmin(axis=1)] if len(worlds) else rates


def calibrate(scores: np.ndarray, rates: np.ndarray, band: Band, reversible: bool = False) -> ScoreCalibration:
    """Regress the rate on the score's rank."""
    ranks = placements(scores, scores) - 0.5
    slope = float(ranks @ (rates - rates.mean()) / max(ranks @ ranks, 1e-12))
    return ScoreCalibration(band, scores, slope if reversible else max(slope, 0), float(rates.mean()))


def standardized(scores: np.ndarray) -> np.ndarray:
    """Standardize scores within one pool, which removes the shift that the pool's sampling noise gives them all."""
    spread = scores.std(axis=0)
    scale = np.where(spread > 1e-9 * np.abs(scores).max(axis=0), spread, np.inf)
    return np.clip((scores - scores.mean(axis=0)) / scale, -_MAX_Z_SCORE, _MAX_Z_SCORE)


class Blend(NamedTuple):
    """A weighted sum of standardized scores."""

    names: tuple[str, ...]
    weights: np.ndarray

    def __call__(self, scores: Mapping[str, np.ndarray]) -> np.ndarray:
        return standardized(np.column_stack([scores[name] for name in self.names])) @ self.weights


def blend(scores: Mapping[str, np.ndarray], rates: np.ndarray, usually_strongest: Collection[str]) -> Blend:
    """Combine attacks by ridge regression with non-negative weights.

    An attack that is weak on its own gets a larger penalty, so that many weak attacks do not dilute a strong one. The
    less variance the fit explains, the more weight goes to the attacks in ``usually_strongest``.
    """
    z, target = standardized(np.column_stack(list(scores.values()))), (rates - rates.mean()) / rates.std()
    alone = np.maximum(z.T @ target / len(z), 0) + 1e-9
    penalty = np.minimum(_SHRINKAGE * (alone.max() / alone) ** 4, 1e6)
    # By coordinate descent, since SciPy's solver takes longer to import than the attacks take to fit.
    gram, gains, weights = z.T @ z / len(z) + np.diag(penalty), z.T @ target / len(z), np.zeros(len(alone))
    for place in np.tile(np.arange(len(weights)), _SWEEPS):
        weights[place] = max(weights[place] + (gains[place] - gram[place] @ weights) / gram[place, place], 0)
    usual = np.array([name in usually_strongest for name in scores], float)
    doubt = max(_TRUSTED_CORRELATION - (z @ weights).std(), 0)
    return Blend(tuple(scores), weights + doubt * usual / max((z @ usual).std(), 1))


def choose_headline(
    scores: Mapping[Name, np.ndarray], rates: np.ndarray, band: Band, usual: Name, reversible: Collection[Name] = ()
) -> Name:
    """The ``usual`` attack, unless another is clearly better than it and than chance.

    The ``reversible`` ones may also be read backward.
    """
    # Blending could only blur an attack that reads the rate exactly.
    exactness = {
        name: np.corrcoef(placements(each, each), placements(rates, rates))[0, 1]
        for name, each in scores.items()
        if np.ptp(each)
    }
    if exactness and exactness[exact := max(exactness, key=exactness.__getitem__)] > _EXACT:
        return exact
    by_chance = 3 * (3 * len(rates)) ** -0.5  # Three standard errors of an AUC of 0.5.

    def strength(name: Name) -> float:
        lead = leak_auc(scores[name], rates, band) - 0.5
        if name == usual:
            return max(lead + _MARGIN, by_chance)
        return abs(lead) if name in reversible else lead

    return max(scores, key=strength)
