"""How well scores tell members from other rows: the ROC curve, its summaries, and their bootstrap intervals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_RESAMPLES = 200


class Roc(NamedTuple):
    """The curve's corners, from (0, 0) to (1, 1). Tied scores are joined by a line, as if broken at random."""

    false_positive_rate: np.ndarray
    true_positive_rate: np.ndarray

    @property
    def auc(self) -> float:
        false, true = self
        return float(np.diff(false) @ (true[1:] + true[:-1]) / 2)

    def at(self, false_positive_rate: ArrayLike) -> np.ndarray:
        """The true-positive rate there."""
        return np.asarray(np.interp(np.asarray(false_positive_rate, float), *self))


def roc_curve(scores: ArrayLike, is_member: ArrayLike) -> Roc:
    return _weighted_roc(_ranks(scores), np.ravel(is_member).astype(bool), np.ones(np.size(scores)))


def resampled_curves(generator: np.random.Generator, scores: np.ndarray, is_member: np.ndarray) -> Iterator[Roc]:
    """A two-way bootstrap of [models, rows], which resamples both the rows and the adjacent pairs of models."""
    ranks, pairs, rows = _ranks(scores), len(scores) // 2, scores.shape[1]
    for _ in range(_RESAMPLES):
        by_pair, by_row = (generator.multinomial(size, np.full(size, 1 / size)) for size in (pairs, rows))
        yield _weighted_roc(ranks, is_member.ravel(), np.outer(np.repeat(by_pair, 2), by_row).ravel())


def _ranks(scores: ArrayLike) -> np.ndarray:
    """0 for the highest score. Equal scores have equal ranks."""
    return np.unique(-np.ravel(scores), return_inverse=True)[1]


def _weighted_roc(ranks: np.ndarray, is_member: np.ndarray, weights: np.ndarray) -> Roc:
    sums = (np.cumsum(np.bincount(ranks, weights * side)) for side in (~is_member, is_member))
    return Roc(*(np.append(0, each / each[-1]) if each[-1] else np.linspace(0, 1, len(each) + 1) for each in sums))
