"""Whether the categories that a new model takes over from an old file give the secret away.

The signature is the same in every model of an audit, so no attack can find a leak in it. It is tested directly: the
order of its categories, and which of them are listed at all, must not change with the secret inside its band.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import binomtest

from jaxcpi.data.dataset import Dataset
from jaxcpi.formats.categories import category_codes
from jaxcpi.formats.columns import Feature
from jaxcpi.tables.spelling import quoted

_SURE = 3.0
_REMEDY = (
    "Fit the old model with a fixed list of categories that you would publish, in alphabetical order, and give that."
)


class ListedColumn(NamedTuple):
    column: str
    values: Sequence[Any]
    codes: np.ndarray
    """Each row's place among ``values``, or -1."""

    def counts(self, rows: Any = slice(None)) -> np.ndarray:
        return np.bincount(self.codes[rows] + 1, minlength=len(self.values) + 1)[1:].astype(float)

    @property
    def is_sorted(self) -> bool:
        keys = (lambda value: value, str, lambda value: str(value).strip().lower())
        comparable = len({isinstance(value, str) for value in self.values}) == 1
        return any(sorted(self.values, key=key) == list(self.values) for key in keys[0 if comparable else 1 :])

    @property
    def is_by_frequency(self) -> bool:
        """In either direction, and up to what a training split would change."""
        counts = self.counts()
        steps, noise = np.diff(counts), np.sqrt(counts[1:] + counts[:-1])
        return bool((steps <= noise).all() or (len(counts) > 3 and (steps >= -noise).all()))


def signature_violations(
    name: str, layout: Sequence[Feature], class_order: Sequence[int], dataset: Dataset
) -> Iterator[str]:
    """A sentence for each list of categories or classes in the file ``name`` that follows a secret."""
    lists = list(_listed_columns(layout, dataset))
    if len(class_order) > 2:
        lists.append(ListedColumn(dataset.label, list(class_order), np.argsort(class_order)[dataset.y]))
    # An alphabetical list can be in the order of frequency by chance. That tells only if other lists show the habit.
    habit = all(each.is_by_frequency for each in lists) and sum(not each.is_sorted for each in lists) > 1
    for each in lists:
        for secret, group in enumerate(dataset.groups):
            inside = dataset.inside(secret)
            share = float(inside.mean())
            # Only the rate of a group in all rows has a band that is one of this share. For any other, all count.
            is_share = np.array_equal(group.cells, inside)
            band = (group.band.low, group.band.high) if is_share else (0.0, 1.0)
            if each.is_by_frequency and (habit or not each.is_sorted) and _order_changes(each, inside, band):
                yield (
                    f"{name} lists the categories of {quoted(each.column)} in the order of their frequency, and that "
                    f"order changes with {group.figure} inside its band. The new file would have to keep it. {_REMEDY}"
                )
            elif _presence_changes(each, inside, share, band):
                yield (
                    f"{name} lists rare categories of {quoted(each.column)} whose number changes with {group.figure}. "
                    f"The new file would have to keep them. {_REMEDY}"
                )


def _listed_columns(layout: Sequence[Feature], dataset: Dataset) -> Iterator[ListedColumn]:
    assert dataset.table is not None
    lists: dict[str, list[Any]] = {}
    for each in layout:
        if each.category is not None:
            lists.setdefault(each.column, []).append(each.category)
        elif each.categories and each.spelling is None:
            lists[each.column] = list(each.categories)
    for column, values in lists.items():
        if len(values) > 1:
            yield ListedColumn(column, values, category_codes(dataset.table, column, dataset.rows, values))


def _order_changes(listed: ListedColumn, inside: np.ndarray, band: tuple[float, float]) -> bool:
    """Whether two neighbors in the list trade places between the band's ends, and not just by sampling noise."""
    gaps, variance = [], np.zeros(len(listed.values) - 1)
    for side in (inside, ~inside):
        counts, rows = listed.counts(side), max(int(side.sum()), 1)
        gaps.append(np.diff(counts) / rows)
        variance += (counts[1:] + counts[:-1]) / rows**2
    low, high = (rate * gaps[0] + (1 - rate) * gaps[1] for rate in band)
    return bool(((low * high <= 0) & (np.abs(gaps[0] - gaps[1]) > _SURE * np.sqrt(variance))).any())


def _presence_changes(listed: ListedColumn, inside: np.ndarray, share: float, band: tuple[float, float]) -> bool:
    """Whether the number of categories follows the rate.

    By the Good-Turing estimate, a side of the secret gains categories in proportion to those that it has just once.
    """
    once = listed.counts() == 1
    ours, count = int(listed.counts(inside)[once].sum()), int(once.sum())
    # A list with many categories that the table lacks was not made from it.
    if not count or (listed.counts() == 0).sum() > count or binomtest(ours, count, share).pvalue > 1e-3:
        return False
    change = abs(ours / share - (count - ours) / (1 - share)) * (band[1] - band[0])
    return bool(change > 0.5 * np.sqrt(count))
