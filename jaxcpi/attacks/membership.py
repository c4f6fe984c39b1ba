"""Membership inference: was this row among a model's training rows? Plain NumPy.

The test is the likelihood-ratio attack, LiRA (Carlini, Chien, Nasr, Song, Terzis and Tramèr, 2022). Reference models
show how a model answers on a row when it was trained on that row, and when it was not.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

Statistics = Float[np.ndarray, "models rows"]
Memberships = Bool[np.ndarray, "models rows"]

# A row's variances with it in training, and without, are shrunk toward their usual ratio as if by so many more models.
_PRIOR_MODELS = 4
# No row's variance is taken to be below this share of the mean over rows.
_LEAST_VARIANCE = 1e-3
_EM_STEPS = 100
_log_gamma = np.vectorize(math.lgamma, otypes=[float])


def true_class_log_odds(logits: ArrayLike, labels: ArrayLike) -> Float[np.ndarray, "... rows"]:
    """The log-odds of each row's own class. They rank rows as the loss does, without ties among confident rows."""
    values = np.asarray(logits, float)
    true = np.arange(values.shape[-1]) == np.asarray(labels)[:, None]
    return values[..., true] - np.logaddexp.reduce(np.where(true, -np.inf, values), axis=-1)  # type: ignore[no-any-return]


def smallest_answer(probabilities: np.ndarray) -> float:
    """What to count a probability of 0 as: half of the least other one, which is half a vote in a random forest."""
    return max(float(probabilities[probabilities > 0].min(initial=1)) / 2, 1e-30)


def membership_statistic(
    probabilities: Float[np.ndarray, "models rows classes"], labels: np.ndarray, floor: float
) -> Statistics:
    """A figure of each answer that is roughly normal over models.

    For a classifier it is the log-odds of the row's class. For a regression, whose ``labels`` are floats and whose
    prediction comes as the log-odds of two classes, it is the residual.
    """
    logits = np.log(np.maximum(probabilities.astype(float), floor))
    if labels.dtype.kind == "f":
        return logits[..., 1] - logits[..., 0] - labels  # type: ignore[no-any-return]
    return true_class_log_odds(logits, labels)


class _StudentT(NamedTuple):
    """For each row, the predictive distribution of its statistic. Its heavy tails allow for few reference models."""

    mean: np.ndarray
    variance: np.ndarray
    degrees: np.ndarray

    def log_density(self, statistics: Statistics) -> Statistics:
        mean, variance, degrees = self
        constant = _log_gamma((degrees + 1) / 2) - _log_gamma(degrees / 2) - np.log(np.pi * degrees * variance) / 2
        return constant - (degrees + 1) / 2 * np.log1p((statistics - mean) ** 2 / (degrees * variance))  # type: ignore[no-any-return]


class MembershipTest(NamedTuple):
    trained_on: _StudentT
    held_out: _StudentT
    testable: Bool[np.ndarray, " rows"]
    """Whether some reference models were trained on the row, and some were not."""

    def log_ratios(self, statistics: Statistics) -> Statistics:
        """The log-likelihood ratio of "trained on" against "held out", for each model and row."""
        ratios = self.trained_on.log_density(statistics) - self.held_out.log_density(statistics)
        return np.where(self.testable, ratios, 0)


def fit_membership_test(statistics: Statistics, is_member: Memberships) -> MembershipTest:
    """From the statistics of reference models whose training rows are known."""
    masks = np.stack([is_member, ~is_member])
    testable, counts = masks.any(axis=1).all(axis=0), np.maximum(masks.sum(axis=1), 1)
    means = (masks * statistics).sum(axis=1) / counts
    squares = (masks * (statistics - means[:, None]) ** 2).sum(axis=1)
    pooled = squares.sum(axis=0) / max(len(statistics) - 2, 1)
    least = _LEAST_VARIANCE * pooled.mean() + 1e-12
    usual_ratios = (squares / np.maximum(counts - 1, 1) / (pooled + least)).mean(axis=1, keepdims=True)
    prior = usual_ratios * pooled + least
    degrees = counts - 1 + _PRIOR_MODELS
    variances = (squares + _PRIOR_MODELS * prior) / degrees * (1 + 1 / counts)
    trained_on, held_out = map(_StudentT, means, variances, degrees)
    return MembershipTest(trained_on, held_out, np.asarray(testable))


def paired_memberships(generator: np.random.Generator, pairs: int, rows: int) -> Memberships:
    """Which rows each reference model gets. Of two adjacent models, exactly one has each row."""
    first = generator.random((pairs, rows)) < 0.5
    return np.stack([first, ~first], axis=1).reshape(2 * pairs, rows)


def cross_validated_ratios(statistics: Statistics, is_member: Memberships) -> Statistics:
    """Each of the paired models in turn as the target, with all the other pairs as its references.

    Leaving out only the target would leave one reference fewer on the true side, which tells the answer.
    """
    pair = np.arange(len(statistics)) // 2
    return np.concatenate(
        [
            fit_membership_test(statistics[pair != own], is_member[pair != own]).log_ratios(statistics[pair == own])
            for own in np.unique(pair)
        ]
    )


def member_probabilities(log_ratios: Statistics, prior: ArrayLike) -> Statistics:
    """The posterior probability that each row was trained on."""
    prior = np.clip(prior, 1e-6, 1 - 1e-6)
    return (1 + np.tanh((log_ratios + np.log(prior / (1 - prior))) / 2)) / 2  # type: ignore[no-any-return]


def member_share(log_ratios: Statistics) -> Float[np.ndarray, " models"]:
    """The maximum-likelihood share of the rows that each model was trained on, by the EM algorithm."""
    share = np.full((len(log_ratios), 1), 0.5)
    for _ in range(_EM_STEPS):
        share = member_probabilities(log_ratios, share).mean(axis=1, keepdims=True)
    return share[:, 0]
