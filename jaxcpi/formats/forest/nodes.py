"""Any library's trees, as flat arrays over all their nodes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.formats.damage import PastLimit, require

DEEPEST = 1_000
MOST_FEATURES = 1_000_000
MOST_NODES = 20_000_000
LEFT, RIGHT = -1, 1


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
    missing: np.ndarray
    """Where a missing value goes: LEFT or RIGHT, twice that if zeros go with it, and 0 if no training row had one."""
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

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.roots, append=len(self.nodes.feature))


def forest_of(trees: Sequence[Tree], **about: Any) -> Forest:
    sizes = [len(tree.feature) for tree in trees]
    roots = np.cumsum([0, *sizes])[:-1].tolist()
    arrays = [np.concatenate([np.zeros(0), *(tree[place] for tree in trees)]) for place in range(8)]
    subsets = {root + at: codes for root, tree in zip(roots, trees, strict=True) for at, codes in tree.subsets.items()}
    return joined(Tree._make([*arrays, subsets]), sizes, **about)


def joined(nodes: Tree, sizes: Any, **about: Any) -> Forest:
    """From the nodes of trees of these sizes, whose children are still numbered within each tree."""
    sizes = np.asarray(sizes, np.int64)
    roots, feature = np.cumsum(sizes) - sizes, np.maximum(nodes.feature, -1).astype(np.int64)
    require(all(len(array) == sizes.sum() for array in nodes[:8]), "its trees' lists differ in length")
    left, right = (np.where(feature < 0, -1, side + np.repeat(roots, sizes)).astype(np.int64) for side in nodes[2:4])
    return Forest(nodes=nodes._replace(feature=feature, left=left, right=right), roots=roots, **about)


def check_size(nodes: int, features: int) -> None:
    if nodes > MOST_NODES or features > MOST_FEATURES:
        raise PastLimit(f"{MOST_NODES:,} nodes" if nodes > MOST_NODES else f"{MOST_FEATURES:,} inputs")


def splits_by_level(forest: Forest) -> list[np.ndarray]:
    """The nodes that split, from the roots down. It refuses anything but trees, so that no walk can fail to end."""
    nodes, roots, sizes = forest.nodes, forest.roots, forest.sizes
    check_size(len(nodes.feature), forest.features)
    require((sizes > 0).all(), "a tree has no nodes")
    require((nodes.feature < forest.features).all(), "a tree splits on an input that the model does not have")
    splits = np.flatnonzero(nodes.feature >= 0)
    children, tree = (
        np.stack([nodes.left[splits], nodes.right[splits]]),
        np.repeat(np.arange(len(roots)), sizes)[splits],
    )
    require(((children >= roots[tree]) & (children < (roots + sizes)[tree])).all(), "a branch leads out of its tree")
    require((np.bincount(np.append(children, roots)) <= 1).all(), "its branches form a cycle, or meet again")
    levels: list[np.ndarray] = []
    at = roots
    while len(at := at[nodes.feature[at] >= 0]):
        if len(levels) == DEEPEST:
            raise PastLimit(f"{DEEPEST:,} levels in a tree")
        levels.append(at)
        at = np.concatenate([nodes.left[at], nodes.right[at]])
    require(sum(map(len, levels)) == len(splits), "its branches form a cycle, or hang from no root")
    return levels


def set_bits(words: Any) -> list[int]:
    """The places of the ones in a bit set of 32-bit words."""
    return np.flatnonzero(np.unpackbits(np.asarray(words, "<u4").view(np.uint8), bitorder="little")).tolist()
