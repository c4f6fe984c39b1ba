"""Any library's trees, as flat arrays over all their nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Tree(NamedTuple):
    """Node 0 is the root. A row goes left if its value is at most the threshold, or is one of the node's subset."""

    feature: np.ndarray
    """-1 at a leaf."""
    threshold: np.ndarray
    left: np.ndarray
    right: np.ndarray
    weight: np.ndarray
    """Of the training rows that reached the node: their number, or the sum of their Hessians."""
    value: np.ndarray
    gain: np.ndarray
    subsets: Mapping[int, Sequence[int]] = {}
    """For each node that splits categories, the codes that go left."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Forest:
    nodes: Tree
    """All trees' nodes, one tree after another."""
    roots: np.ndarray
    features: int
    names: Sequence[str] | None = None
    categories: Mapping[int, Sequence[str]] = field(default_factory=dict)
    """For each feature that has categories, their names by code."""
    rest: Mapping[str, Any] = field(default_factory=dict)
    """All else that the model stores, as plain values."""


def forest_of(trees: Sequence[Tree], **about: Any) -> Forest:
    sizes = [len(tree.feature) for tree in trees]
    roots = np.cumsum([0, *sizes])[:-1].astype(np.int64)
    feature, threshold, left, right, weight, value, gain = (
        np.concatenate([np.zeros(0), *(tree[place] for tree in trees)]) for place in range(7)
    )
    left, right = (np.where(feature < 0, -1, side + np.repeat(roots, sizes)).astype(np.int64) for side in (left, right))
    subsets = {
        root + node: codes
        for root, tree in zip(roots.tolist(), trees, strict=True)
        for node, codes in tree.subsets.items()
    }
    nodes = Tree(np.maximum(feature, -1).astype(np.int64), threshold, left, right, weight, value, gain, subsets)
    return Forest(nodes=nodes, roots=roots, **about)


def set_bits(words: Any) -> list[int]:
    """The places of the ones in a bit set of 32-bit words."""
    return np.flatnonzero(np.unpackbits(np.asarray(words, "<u4").view(np.uint8), bitorder="little")).tolist()
