"""Which of a LightGBM model's inputs the lists in ``pandas_categorical`` belong to.

The file lists the categories of every pandas column of that type, in the columns' order, and does not name the
columns. LightGBM takes an ordered one as a number, namely its code, and the owner can also declare a column of numbers
as categorical. So the lists cannot simply be handed to the categorical inputs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_LARGEST_TABLE = 5_000_000


class CategoryLists(NamedTuple):
    categorical: dict[int, list[Any]]
    """The categories of each input that the trees split as categories, by code."""
    ordered: dict[int, list[Any]]
    """The same for the inputs whose codes the trees split as numbers."""
    doubtful: dict[int, list[Any]]
    """The inputs that the file leaves in doubt, each with a list that may be its own."""


def category_lists(infos: Sequence[str], declared: Sequence[int], lists: Sequence[list[Any]]) -> CategoryLists:
    """``infos`` is the file's ``feature_infos``, and ``declared`` its setting ``categorical_feature``."""
    if not lists or len(lists) * len(infos) > _LARGEST_TABLE:
        return CategoryLists({}, {}, {})
    sizes = np.array([len(each) for each in lists])[:, None]
    as_numbers = np.array([info.startswith("[") for info in infos])
    constant = np.array([info == "none" for info in infos])
    ends = [[0.0] if info == "none" else [float(end) for end in info.strip("[]").split(":")] for info in infos]
    low, high = (np.array([extreme(each) for each in ends]) for extreme in (min, max))
    is_declared = np.isin(np.arange(len(infos)), declared)
    split_as_categories = ~as_numbers & ~constant
    whole = (low >= 0) & (low == np.floor(low)) & (high == np.floor(high))
    # [lists, inputs]. Cleaning leaves no range. A list can have categories that no training row has.
    loose = np.where(as_numbers, (whole & (high < sizes)) | np.isinf(high), high < sizes)
    tight = loose & np.where(as_numbers, (low == 0) & (high == sizes - 1), split_as_categories | is_declared)
    usual = [
        places
        for places in map(np.flatnonzero, (split_as_categories, is_declared, ~as_numbers))
        if len(places) == len(lists) and loose[np.arange(len(lists)), places].all()
    ]
    possible = _in_some_assignment(tight)
    if not possible.any():
        possible = _in_some_assignment(loose)
    if not possible.any():
        return CategoryLists({}, {}, {})
    # By default, a pandas column that is not ordered is split as categories, and no other column is.
    chosen = usual[0] if usual else _keeping_most(possible, split_as_categories)
    found = CategoryLists({}, {}, {})
    for own, place, candidates in zip(lists, chosen.tolist(), possible, strict=True):
        others = [other for other in np.flatnonzero(candidates).tolist() if other != place]
        if others:
            found.doubtful.update(dict.fromkeys([place, *others], own))
        if not as_numbers[place]:
            found.categorical[place] = own
        elif not others:
            found.ordered[place] = own
    return found


def _in_some_assignment(fits: np.ndarray) -> np.ndarray:
    """Which pairs of a list and an input occur in some way of giving each list its own input, in order."""

    def earliest(table: np.ndarray) -> list[int] | None:
        places = [-1]
        for row in table:
            if not len(later := np.flatnonzero(row[places[-1] + 1 :])):
                return None
            places.append(places[-1] + 1 + int(later[0]))
        return places[1:]

    first, last, inputs = earliest(fits), earliest(fits[::-1, ::-1]), np.arange(fits.shape[1])
    if first is None or last is None:
        return np.zeros_like(fits)
    return fits & (inputs >= np.array(first)[:, None]) & (inputs <= inputs[-1] - np.array(last)[::-1, None])


def _keeping_most(fits: np.ndarray, preferred: np.ndarray) -> np.ndarray:
    """The way of giving each list an input, in order, that uses the most ``preferred`` inputs."""
    scores, before = np.empty(fits.shape), np.zeros(fits.shape[1])
    for number, row in enumerate(fits):
        scores[number] = np.where(row, before + preferred, -np.inf)
        before = np.append(-np.inf, np.maximum.accumulate(scores[number])[:-1])
    places = [fits.shape[1]]
    for row in scores[::-1]:
        places.append(int(row[: places[-1]].argmax()))
    return np.array(places[:0:-1])
