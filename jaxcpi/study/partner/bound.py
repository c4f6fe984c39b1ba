"""The most that known rows can tell under ``equalize``, for any model. No training is needed.

A row of the group is selected with probability low / rate. A partner who sees exactly which of its rows were selected
has one binomial count for each side of the secret, and no model can tell it more than those counts do.
"""

from typing import NamedTuple

import numpy as np

from jaxcpi.data.band import Band
from jaxcpi.data.groups import Group, row_shares

_GRID = 101
_MOST_ROWS = 1 << 24
_SHARES_INSIDE = (0.5, 1.0, 0.0)


class RowsToHalve(NamedTuple):
    """The fewest known rows that halve the error of a blind guess, and how many of them are in the secret's group."""

    rows: int
    inside: int


def candidate_values(band: Band) -> np.ndarray:
    """Values of the secret that are equally likely beforehand."""
    return np.array(band.worlds) if band.worlds else band.sample((np.arange(_GRID) + 0.5) / _GRID)


def keep_probabilities(group: Group, values: np.ndarray) -> np.ndarray:
    """[values, strata]: the chance that ``equalize`` selects a row, if this is the only secret."""
    floor = group.mix.floor
    if group.side_weights is not None:
        floor = np.full(2, row_shares(group, np.array([group.band.low, group.band.high])).min())
    return np.minimum(floor / np.maximum(row_shares(group, values), 1e-300), 1)  # type: ignore[no-any-return]


def telling_probabilities(group: Group) -> np.ndarray:
    """[values, 2]: the same outside and inside the group, each for the stratum in which it varies most."""
    kept = keep_probabilities(group, candidate_values(group.band))
    spread = np.ptp(kept, axis=0)
    return kept[:, [np.argmax(np.where(group.mix.rising == side, spread, -1)) for side in (False, True)]]


def posterior_median(values: np.ndarray, likelihoods: np.ndarray) -> np.ndarray:
    """The estimate with the least absolute error, for each row of [..., values]."""
    cumulative = np.cumsum(likelihoods, axis=-1)
    return values[np.argmax(cumulative >= cumulative[..., -1:] / 2, axis=-1)]  # type: ignore[no-any-return]


def least_error(group: Group, outside: int, inside: int) -> float:
    """The Bayes risk, as a mean absolute error, of a partner who knows so many rows of each side."""
    values, kept = candidate_values(group.band), telling_probabilities(group)
    first, second = _binomial(outside, kept[:, 0]), _binomial(inside, kept[:, 1])
    joint = first[:, None] * second / len(values)
    return float((joint * np.abs(values - posterior_median(values, joint)[..., None])).sum())


def rows_to_halve(group: Group) -> RowsToHalve | None:
    """With all the rows from one side, or half from each, whichever takes fewest. None if no number is enough."""
    target, best = least_error(group, 0, 0) / 2, None
    telling = np.ptp(telling_probabilities(group), axis=0) > 1e-9

    def is_enough(rows: int, share: float) -> bool:
        return least_error(group, rows - round(share * rows), round(share * rows)) <= target

    for share in _SHARES_INSIDE:
        if (share > 0 and not telling[1]) or (share < 1 and not telling[0]):
            continue
        too_few, enough, most = 0, 1, _MOST_ROWS if best is None else best.rows - 1
        while enough < most and not is_enough(enough, share):
            too_few, enough = enough, min(2 * enough, most)
        if enough > most or not is_enough(enough, share):
            continue
        while enough - too_few > 1:
            middle = (too_few + enough) // 2
            too_few, enough = (too_few, middle) if is_enough(middle, share) else (middle, enough)
        best = RowsToHalve(enough, round(share * enough))
    return best


def _binomial(rows: int, kept: np.ndarray) -> np.ndarray:
    """[counts, values]: the probability of each count of the rarer outcome, up to where the rest is negligible."""
    rare = np.clip(kept if kept.mean() < 0.5 else 1 - kept, 1e-15, 1 - 1e-15)
    expected = rows * rare.max()
    counts = np.arange(min(rows, int(expected + 6 * expected**0.5 + 6)) + 1)[:, None]
    ways = np.append(0, np.cumsum(np.log((rows - counts[1:] + 1) / counts[1:])))[:, None]
    return np.exp(ways + counts * np.log(rare) + (rows - counts) * np.log1p(-rare))  # type: ignore[no-any-return]
