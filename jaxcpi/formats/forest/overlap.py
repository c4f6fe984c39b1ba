"""How many rows lie in some nodes of different trees, if each row is to count once.

A node covers a box of input values, and the boxes of different trees overlap. Least squares finds weights under which
they add up to about 1 wherever there is a box. The same weighted sum of the nodes' counts is then the number of rows.
"""

import numpy as np

from jaxcpi.formats.forest.nodes import Forest
from jaxcpi.formats.forest.regions import NAMED_CODES, code_masks

_MOST_NODES = 128
_PENALTY = 1e-3
_LEAST_SHARE = 1e-3


class Boxes:
    """The volumes of a forest's nodes, as if the inputs were independent, and an input's categories equally common."""

    def __init__(self, forest: Forest) -> None:
        nodes = self._nodes = forest.nodes
        splits = np.flatnonzero(nodes.feature >= 0)
        self._parent = np.full(len(nodes.feature), -1)
        self._parent[nodes.left[splits]] = self._parent[nodes.right[splits]] = splits
        self._codes = {feature: len(names) for feature, names in forest.categories.items()}
        for split, codes in nodes.subsets.items():
            feature = int(nodes.feature[split])
            self._codes[feature] = max(self._codes.get(feature, 2), max(codes, default=0) + 1)
        self._distributions: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def share_of_union(self, nodes: np.ndarray, shares: np.ndarray) -> float:
        """The share of the rows that reach any of these nodes, from the ``shares`` that reach each."""
        if not len(nodes):
            return 0.0
        heaviest = np.argsort(-shares, kind="stable")[:_MOST_NODES]
        overlaps = self.overlaps(nodes[heaviest])
        volumes = overlaps.diagonal()
        penalty = (_PENALTY * volumes.max() + 1e-300) * np.eye(len(volumes))
        return float(shares[heaviest] @ np.linalg.solve(overlaps + penalty, volumes))

    def overlaps(self, nodes: np.ndarray) -> np.ndarray:
        """[nodes, nodes]: the volume that each pair has in common."""
        owner, split, right = self._paths(nodes)
        features, volumes = self._nodes.feature[split], np.ones((len(nodes), len(nodes)))
        for feature in np.unique(features).tolist():
            own = features == feature
            along = self._along_codes if feature in self._codes else self._along_numbers
            volumes *= along(feature, len(nodes), owner[own], split[own], right[own])
        return volumes

    def _paths(self, nodes: np.ndarray) -> tuple[np.ndarray, ...]:
        """For every split above a node: the node's place, the split, and whether the node lies on its right."""
        steps, owner, at = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, bool))], np.arange(len(nodes)), nodes
        while (going := self._parent[at] >= 0).any():
            owner, child, at = owner[going], at[going], self._parent[at[going]]
            steps.append((owner, at, self._nodes.right[at] == child))
        return tuple(map(np.concatenate, zip(*steps, strict=True)))

    def _along_numbers(
        self, feature: int, count: int, owner: np.ndarray, split: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        thresholds, below = self._distribution(feature)
        level = below[np.searchsorted(thresholds, self._nodes.threshold[split])]
        low, high = np.zeros(count), np.ones(count)
        np.maximum.at(low, owner[right], level[right])
        np.minimum.at(high, owner[~right], level[~right])
        return np.maximum(np.minimum.outer(high, high) - np.maximum.outer(low, low), 0)

    def _distribution(self, feature: int) -> tuple[np.ndarray, np.ndarray]:
        """A number's thresholds, and about what share of the rows lies below each. The heaviest splits tell most."""
        if feature not in self._distributions:
            nodes, own = self._nodes, np.flatnonzero(self._nodes.feature == feature)
            thresholds, index = np.unique(nodes.threshold[own], return_inverse=True)
            weight, left = (np.maximum(nodes.weight[at], 1e-12) for at in (own, nodes.left[own]))
            below = np.bincount(index, left * weight**3) / np.bincount(index, weight**4)
            self._distributions[feature] = thresholds, np.sort(below).clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        return self._distributions[feature]

    def _along_codes(
        self, feature: int, count: int, owner: np.ndarray, split: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        known = min(max(self._codes[feature], 1), NAMED_CODES)
        codes = np.full(count, np.uint64((1 << known) - 1))
        distinct, index = np.unique(split, return_inverse=True)
        np.bitwise_and.at(codes, owner, code_masks(self._nodes, distinct.tolist())[index, right.astype(int)])
        return np.bitwise_count(np.bitwise_and.outer(codes, codes)) / known
