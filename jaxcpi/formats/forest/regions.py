"""The values that the rows at a node can have in one input, given the splits above it."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcpi.formats.forest.nodes import Forest, Tree, splits_by_level

NAMED_CODES = 63
OTHERS = np.uint64(1 << NAMED_CODES)
EVERY_CODE = np.uint64(2**64 - 1)


class Regions(NamedTuple):
    """Values above ``low`` and up to ``high``, or the categories whose bits are in ``codes``, or a missing one."""

    low: np.ndarray
    high: np.ndarray
    codes: np.ndarray
    missing: np.ndarray

    def at(self, index: object) -> "Regions":
        return Regions._make(part[index] for part in self)  # type: ignore[call-overload]


def anything(shape: int | tuple[int, ...]) -> Regions:
    return Regions._make(np.full(shape, value) for value in (-np.inf, np.inf, EVERY_CODE, True))


def code_masks(nodes: Tree, splits: Sequence[int], bits: Mapping[int, int] | None = None) -> np.ndarray:
    """[splits, 2]: the categories that can go left and right. ``bits`` has the place of each code that gets its own."""
    bits = {code: code for code in range(NAMED_CODES)} if bits is None else bits
    masks = np.full((len(splits), 2), EVERY_CODE)
    for place, split in enumerate(splits):
        if split in nodes.subsets:
            left = sum({1 << bits.get(code, NAMED_CODES) for code in nodes.subsets[split]})
            masks[place] = left, int(EVERY_CODE) & ~left | int(OTHERS)
    return masks


def narrowed(before: Regions, threshold: np.ndarray, masks: np.ndarray, missing: np.ndarray, right: object) -> Regions:
    """What is left on one side of a split. A split of categories has the threshold NaN."""
    return Regions(
        np.where(right, np.fmax(before.low, threshold), before.low),  # type: ignore[call-overload]
        np.where(right, before.high, np.fmin(before.high, threshold)),  # type: ignore[call-overload]
        before.codes & np.where(right, masks[:, 1], masks[:, 0]),  # type: ignore[call-overload]
        before.missing & (np.where(right, missing, -missing) >= 0),  # type: ignore[call-overload]
    )


def thresholds_of(nodes: Tree) -> np.ndarray:
    thresholds = nodes.threshold.astype(float)
    thresholds[list(nodes.subsets)] = np.nan
    return thresholds


class Cuts(NamedTuple):
    """One input's splits, with the regions of their children: the left ones, the right ones, and last a root's."""

    children: np.ndarray
    before: np.ndarray
    """For each child, the place of its parent's region."""
    regions: Regions


class Layout:
    """A forest's splits by input, each with the nearest split of the same input above it."""

    def __init__(self, forest: Forest) -> None:
        nodes = forest.nodes
        self.forest, self.levels, self.threshold = forest, splits_by_level(forest), thresholds_of(nodes)
        self.tree = np.repeat(np.arange(len(forest.roots)), forest.sizes)
        # In this order, the nodes beneath a node are the next ``size - 1``.
        size, order = self.summed(np.ones(len(self.tree)), own=1), np.zeros(len(self.tree))
        order[forest.roots] = forest.roots
        for at in self.levels:
            order[nodes.left[at]], order[nodes.right[at]] = order[at] + 1, order[at] + 1 + size[nodes.left[at]]
        splits = np.flatnonzero(nodes.feature >= 0)
        self._splits = splits = splits[np.lexsort((order[splits], nodes.feature[splits]))]
        self._starts = np.searchsorted(nodes.feature[splits], np.arange(forest.features + 1))
        start, end = order[splits], order[splits] + size[splits]
        above = np.arange(len(splits)) - 1
        above[self._starts[self._starts < len(splits)]] = -1
        unsure = np.flatnonzero(above >= 0)
        while len(unsure := unsure[(above[unsure] >= 0) & (end[above[unsure]] <= start[unsure])]):
            above[unsure] = above[above[unsure]]
        self._above, self._on_right = above, start >= order[nodes.right[splits[above]]]

    def summed(self, at_leaves: np.ndarray, own: float = 0) -> np.ndarray:
        """For every node, the sum over the leaves beneath it, and ``own`` for each split."""
        sums, nodes = np.array(at_leaves, float), self.forest.nodes
        for at in reversed(self.levels):
            sums[at] = sums[nodes.left[at]] + sums[nodes.right[at]] + own
        return sums

    def splits_of(self, feature: int) -> np.ndarray:
        return self._splits[self._starts[feature] : self._starts[feature + 1]]

    def is_split_twice(self, feature: int) -> bool:
        """On some way from a root to a leaf."""
        return bool((self._above[self._starts[feature] : self._starts[feature + 1]] >= 0).any())

    def cuts_of(self, feature: int, bits: Mapping[int, int] | None = None) -> Cuts:
        nodes, splits, own = self.forest.nodes, self.splits_of(feature), slice(*self._starts[feature : feature + 2])
        count, above = len(splits), np.where(self._above[own] < 0, -1, self._above[own] - own.start)
        before = np.where(above < 0, 2 * count, above + count * self._on_right[own])
        regions, done = anything(2 * count + 1), np.append(np.zeros(count, bool), True)
        masks = code_masks(nodes, splits.tolist(), bits) if nodes.subsets else np.full((count, 2), EVERY_CODE)
        waiting = np.arange(count)
        while len(waiting):
            at, waiting = waiting[done[above[waiting]]], waiting[~done[above[waiting]]]
            test = self.threshold[splits[at]], masks[at], nodes.missing[splits[at]]
            for right in (False, True):
                for part, values in zip(regions, narrowed(regions.at(before[at]), *test, right), strict=True):
                    part[at + count * right] = values
            done[at] = True
        return Cuts(np.append(nodes.left[splits], nodes.right[splits]), np.tile(before, 2), regions)
