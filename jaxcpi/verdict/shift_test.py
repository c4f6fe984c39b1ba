"""Whether an attacker can read one series from others, in slices that may follow each other in time.

Two series that merely trend are correlated more often than not, so a permutation test would raise false alarms. Three
standard steps prevent that. Both series are prewhitened and detrended, the attacker is scored on contiguous blocks
that it did not learn from, and its score is compared with its scores on every circular shift of the secret's series.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcpi.verdict.auc import auc
from jaxcpi.verdict.interval import critical_value

_BLOCKS = 6
_SLICES_FOR_A_PARABOLA = 20
_MOST_MEMORY_IF_SHORT = 0.5
_HEAD_START = 1.25
"""For the likeliest feature against the best of all groups. The p-values are valid with any factor."""
_LEVEL = 0.025
"""The chance of a false alarm, as for an audit. Fewer than 20 slices allow only 1 / (2 · slices), which is below 5%."""


class Reading(NamedTuple):
    """How well the slices' features tell their secret."""

    correlations: np.ndarray
    """[arrangements, 1 + groups]: of held-out estimates with the truth, from all features and then from each group
    alone. The first arrangement is the true one."""
    likeliest: np.ndarray
    """[arrangements]: the size of the truth's correlation with the one feature that was suspected in advance."""
    auc: float
    """For telling the slices above the median from those below, with the trends removed."""
    auc_interval: tuple[float, float]
    auc_with_trends: float
    estimates: np.ndarray
    """Each slice's held-out estimate of the secret, with the trends left in."""
    can_alarm: bool
    """False for a short series that moves slowly, which prewhitening does not make safe to test."""


def read_secret(values: np.ndarray, groups: Sequence[np.ndarray], likeliest: np.ndarray) -> Reading:
    """``values`` is the secret in each slice. Each group is [slices, features], such as the figures of one column.

    ``likeliest`` is the feature in which a drift is most expected. It is given more weight than any other.
    """
    groups = [*groups, likeliest[:, None]]
    memory = _autocorrelation(values)
    arranged = _detrended(_arrangements(_prewhitened(values[:, None], memory)[:, 0]).T).T
    whitened = [_detrended(_prewhitened(group, memory)) for group in groups]
    estimates = _held_out_estimates(arranged, whitened)
    aucs = np.array([_median_auc(own, truth) for own, truth in zip(estimates[:, 0], arranged, strict=True)])
    centered = estimates - estimates.mean(axis=-1, keepdims=True)
    correlations = (centered * arranged[:, None]).mean(axis=-1) / np.maximum(centered.std(axis=-1), 1e-300)
    plain = _held_out_estimates(_standardized(values[:, None]).T, [_standardized(group) for group in groups])[0, 0]
    return Reading(
        correlations=correlations[:, :-1],
        likeliest=np.abs(arranged @ whitened[-1][:, 0]) / len(values),
        auc=float(aucs[0]),
        auc_interval=_interval(float(aucs[0]), len(values), float(aucs[1:].var())),
        auc_with_trends=_median_auc(plain, values),
        estimates=values.mean() + values.std() * plain,
        can_alarm=len(values) >= _SLICES_FOR_A_PARABOLA or memory <= _MOST_MEMORY_IF_SHORT,
    )


def adjusted_p_values(readings: Sequence[Reading]) -> list[np.ndarray]:
    """For each reading, the p-values of ``correlations[0]`` and then of ``likeliest[0]``.

    They are adjusted for each other by Westfall and Young's maximum, taken over Fisher's z.
    """
    scores = [
        np.column_stack([_fisher(reading.correlations), _HEAD_START * _fisher(reading.likeliest)])
        for reading in readings
    ]
    highest = np.hstack(scores).max(axis=1)
    return [(highest[:, None] >= own[0] - 1e-9).mean(axis=0) for own in scores]


def _fisher(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(correlations.clip(-0.9999, 0.9999))  # type: ignore[no-any-return]


def alarm_level(slices: int) -> float:
    """The largest p-value that counts as an alarm."""
    return max(_LEVEL, 1 / (2 * slices)) + 1e-12


def _arrangements(series: np.ndarray) -> np.ndarray:
    """Every circular shift, forward and reversed, which all keep the series' autocorrelation."""
    return np.stack([np.roll(each, shift) for each in (series, series[::-1]) for shift in range(len(series))])


def _autocorrelation(values: np.ndarray) -> float:
    """At lag one, with Kendall's correction for a short series, from 0 to 1."""
    centered = values - values.mean()
    plain = centered[1:] @ centered[:-1] / (centered @ centered)
    return float(np.clip(plain + (1 + 3 * plain) / len(values), 0, 1))


def _prewhitened(series: np.ndarray, memory: float) -> np.ndarray:
    """Prais and Winsten's transformation: what each slice adds to the one before it."""
    centered = series - series.mean(axis=0)
    return np.vstack([np.sqrt(1 - memory**2) * centered[:1], centered[1:] - memory * centered[:-1]])


def _detrended(series: np.ndarray) -> np.ndarray:
    terms = 3 if len(series) >= _SLICES_FOR_A_PARABOLA else 2
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, len(series)), terms))[0]
    return _standardized(series - basis @ (basis.T @ series))


def _standardized(series: np.ndarray) -> np.ndarray:
    spread = series.std(axis=0)
    return (series - series.mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf)  # type: ignore[no-any-return]


def _held_out_estimates(truths: np.ndarray, groups: Sequence[np.ndarray]) -> np.ndarray:
    """[arrangements, 1 + groups, slices]. Each contiguous block is estimated from what the other slices teach.

    The estimate is a Bayesian average of one regression per feature, weighted by the probability that the feature
    matters at all (by the BIC). So it finds one drifting feature among hundreds, and also pools many weak ones. The
    last feature has even prior odds, and each of the others odds of one to their number.
    """
    slices, features = truths.shape[1], np.hstack(groups)
    ends = np.cumsum([group.shape[1] for group in groups])
    parts = [slice(None), *(slice(end - group.shape[1], end) for end, group in zip(ends, groups, strict=True))]
    odds_against = np.append(np.full(features.shape[1] - 1, features.shape[1] - 1), 1)
    estimates = np.zeros((len(truths), len(parts), slices))
    for block in np.array_split(np.arange(slices), _BLOCKS):
        known = np.delete(np.arange(slices), block)
        slopes = _standardized(truths[:, known].T).T @ _standardized(features[known]) / len(known)
        evidence = -(len(known) * np.log1p(-np.minimum(slopes**2, 1 - 1e-9)) + np.log(len(known))) / 2
        weights = 1 / (1 + odds_against * np.exp(-evidence))
        for place, part in enumerate(parts):
            own = weights[:, part] / weights[:, part].sum(axis=1, keepdims=True)
            estimates[:, place, block] = (own * slopes[:, part]) @ features[block, part].T
    return estimates


def _median_auc(estimates: np.ndarray, truth: np.ndarray) -> float:
    return auc(estimates, np.argsort(np.argsort(truth, kind="stable")) >= len(truth) / 2)


def _interval(area: float, slices: int, variance_of_shifts: float) -> tuple[float, float]:
    """Newcombe's score interval, at 95%, widened as far as the shifts' AUCs vary more than independent slices' do."""
    side, candidates = slices / 2, np.linspace(0, 1, 1001)
    shape = (1 - candidates) / (2 - candidates) + candidates / (1 + candidates)
    variances = candidates * (1 - candidates) * (1 + (side - 1) * shape) / side**2
    variances *= max(1, variance_of_shifts / variances.max())
    inside = candidates[(candidates - area) ** 2 <= critical_value(0.95) ** 2 * variances]
    return float(inside.min(initial=area)), float(inside.max(initial=area))
