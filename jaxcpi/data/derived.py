"""Finding cells that were computed from the whole table. Any part of such a column tells about all of it.

Each sign is an equality that holds to the last written digit, and that raw data has next to no chance to show.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcpi.tables.spelling import listing
from jaxcpi.tables.table import Table

_BY_CHANCE = 2e-3
_SINGLE = 2.0**-23
_MOST_LEVELS = 10_000


class Derived(NamedTuple):
    column: str
    how: str
    two_valued: bool
    """If so, its values give the shares of its two groups away exactly."""


def derived_sentence(found: Sequence[Derived]) -> str:
    """Columns with two values come first, since they tell the most."""
    ways: dict[str, list[str]] = {}
    for each in sorted(found, key=lambda each: not each.two_valued):
        ways.setdefault(each.how, []).append(each.column)
    parts = "; ".join(
        f"{listing(names, 8)} {'was' if len(names) == 1 else 'were'} {how}" for how, names in ways.items()
    )
    return (
        f"Some cells were computed from the whole table, and carry its figures into any part of it: {parts}. "
        "Give the raw values, or leave those columns out."
    )


def derived_columns(table: Table, columns: Iterable[str], rows: np.ndarray, label: np.ndarray | None) -> list[Derived]:
    """``label`` has the classes of ``rows``. A column may have been computed on these rows, or on all."""
    found = []
    for name in (name for name in columns if table.kinds[name] == "number"):
        values = table.frame[name].to_numpy()
        versions = [(values[rows], label)]
        if len(rows) < len(values):
            versions.append((values, None))
        if how := next((how for version in versions for how in _signs(*version)), None):
            found.append(Derived(name, how, table.frame[name].nunique() == 2))
    return found


def _signs(cells: np.ndarray, label: np.ndarray | None) -> Iterator[str]:
    present = np.isfinite(cells)
    levels, place, counts = np.unique(cells[present], return_inverse=True, return_counts=True)
    if len(levels) < 2 or np.abs(levels).max() > 1e100:
        return
    rows, slack = counts.sum(), _rounding(levels)
    mean = levels @ counts / rows
    spread = np.sqrt((levels - mean) ** 2 @ counts / rows)
    whole, noise = slack >= 0.5, spread / np.sqrt(rows)
    # Rounding errors average out over the levels, not over the rows.
    reach = min(slack, 3 * slack * np.sqrt((counts**2).sum()) / rows)
    centered = abs(mean) <= reach and not whole and not _symmetric(levels, counts)
    unit = min(abs(spread - 1), abs(spread * np.sqrt(rows / (rows - 1)) - 1)) <= 2 * reach
    chance = reach / noise
    # The two values of a standardized yes-or-no column multiply to -1, also in a part of the table.
    paired = len(levels) == 2 and slack < 1e-3 and abs(levels.prod() + 1) <= slack * np.ptp(levels) + 1 / rows
    if (centered and unit and chance**2 < _BY_CHANCE) or (paired and not _round(levels).all()):
        yield "standardized"
    flag = len(levels) == 2 and abs(np.ptp(levels) - 1) <= 2 * slack and levels.prod() < 0
    if (centered and (chance < _BY_CHANCE or flag)) or (flag and not _round(levels).all()):
        yield "centered"
    if any(_filled(at, levels, counts, mean, noise) for at in np.argsort(np.abs(levels - mean))[:3]):
        yield "filled with its mean"
    for total in (rows, len(cells)):
        # Categories of one size share a level.
        times = counts / np.where(levels > 0, levels * (1 if whole else total), np.inf)
        exact = np.abs(times - times.round()) <= (0 if whole else 1.01 * slack * times / np.maximum(levels, slack))
        if exact.all() and times.min() > 0.5 and (times < 1.5).mean() >= 0.5 and (whole or slack < 1e-3):
            yield "encoded by frequency"
        ranks = np.cumsum(counts) - (counts - 1) / 2
        if len(levels) < rows / 2 and slack < 1e-4 and np.abs(levels - ranks / total).max() <= 1.01 * slack:
            yield "turned into ranks"
    if label is not None and label.max() == 1 and slack < 1e-3 and len(levels) <= min(_MOST_LEVELS, rows / 5):
        shares = np.bincount(place, label[present]) / counts
        if min(np.abs(levels - shares).max(), np.abs(levels - 1 + shares).max()) <= slack:
            yield "encoded by the label's mean"


def _rounding(levels: np.ndarray) -> float:
    """The most that writing these numbers down, as decimals or as float32, may have moved one."""
    some, floor = levels[:: -(-len(levels) // 2000)], _SINGLE * np.abs(levels).max()
    for digits in range(8):
        if (np.abs(some - some.round(digits)) <= _SINGLE * np.abs(some)).all():
            return max(0.5 * 10.0**-digits, floor) if digits else 0.5
    return float(floor)


def _round(levels: np.ndarray) -> np.ndarray:
    return np.abs(levels - levels.round(2)) < 1e-9


def _symmetric(levels: np.ndarray, counts: np.ndarray) -> bool:
    """As a planned experiment's settings are. Their mean is 0 by design."""
    return bool(np.allclose(levels, -levels[::-1]) and (counts == counts[::-1]).all() and len(levels) > 2) or (
        len(levels) == 2 and levels[0] == -levels[1]
    )


def _filled(at: int, levels: np.ndarray, counts: np.ndarray, mean: float, noise: float) -> bool:
    """Whether the level ``at`` is the mean, repeats, and is no value that the column would have anyway."""
    others, value = np.delete(levels, at), levels[at : at + 1]
    if counts[at] < 2 or len(others) < 2 or _symmetric(levels - value, counts):
        return False
    slack, usual = _rounding(value), _rounding(others)
    finer = slack < usual and np.abs(value - value.round(int(-np.log10(2 * usual)))) > _SINGLE * np.abs(value)
    around = np.delete(counts[max(at - 5, 0) : at + 6], min(at, 5))
    spike = counts[at] > 5 * around.max() + 10 and slack < 0.1 * noise
    # The mean of a part of the table, such as its training split, lies within sampling error.
    return bool(
        abs(value[0] - mean) <= (max(slack, 3 * noise) if finer and slack < usual / 50 else slack) and (finer or spike)
    )
