"""Moving CatBoost's bias into its trees. Many of their leaves are empty, and many of those no row can reach."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxcpi.formats.forest.start import Leaves, with_start

Split = dict[str, Any]
_MOST_TREES = 500


def move_bias(stored: dict[str, Any]) -> bool:
    """Changes the leaves in place, and leaves the bias to the caller. Returns False if it changed nothing."""
    scale, bias = stored.get("scale_and_bias", (1, 0))
    if not scale or not np.any(bias):
        return False
    symmetric = stored.get("oblivious_trees", [])[:_MOST_TREES]
    nested = [list(_leaves_of(root)) for root in stored.get("trees", [])[:_MOST_TREES]]
    trees = [_symmetric(tree, np.size(bias)) for tree in symmetric]
    for leaves in nested:
        values = np.array([leaf["value"] for leaf, _ in leaves], float).reshape(-1, np.size(bias))
        trees.append(Leaves(values, np.array([reachable for _, reachable in leaves])))
    changed = with_start(trees, np.ravel(bias) / scale)
    for place, values in (changed or {}).items():
        if place < len(symmetric):
            symmetric[place]["leaf_values"][:] = values.ravel().tolist()
            continue
        for (leaf, _), value in zip(nested[place - len(symmetric)], values.tolist(), strict=True):
            if np.ndim(leaf["value"]):
                leaf["value"][:] = value
            else:
                leaf["value"] = value[0]
    return changed is not None


def _symmetric(tree: dict[str, Any], outputs: int) -> Leaves:
    """The first split sets the lowest bit of a leaf's number."""
    values, splits = np.array(tree["leaf_values"], float).reshape(-1, outputs), tree["splits"] or ()
    passes = [np.arange(len(values)) >> place & 1 == 1 for place in range(len(splits))]
    return Leaves(values, _reachable(splits, passes) & np.ones(len(values), bool))


def _leaves_of(root: dict[str, Any]) -> Iterator[tuple[dict[str, Any], bool]]:
    waiting: list[tuple[dict[str, Any], list[Split], list[np.bool_]]] = [(root, [], [])]
    for node, splits, passes in waiting:
        if "split" not in node:
            yield node, bool(_reachable(splits, passes))
            continue
        for side, passed in (("left", np.False_), ("right", np.True_)):
            waiting.append((node[side], [*splits, node["split"]], [*passes, passed]))


def _reachable(splits: Sequence[Split], passes: Sequence[Any]) -> Any:
    """No row is above a higher border of an input but not above a lower one, and none has two categories."""
    reachable = np.True_
    for one, passes_one in zip(splits, passes, strict=True):
        for other, passes_other in zip(splits, passes, strict=True):
            if one is other and passes_one is passes_other:
                continue
            if _same("float_feature_index", one, other) or _same("counter", one, other):
                if one["border"] >= other["border"]:
                    reachable = reachable & (~passes_one | passes_other)
            elif _same("cat_feature_index", one, other):
                agree = passes_other if one["value"] == other["value"] else ~passes_other
                reachable = reachable & (~passes_one | agree)
    return reachable


def _same(key: str, one: Split, other: Split) -> bool:
    return one["split_type"] == other["split_type"] and key in one and one[key] == other.get(key)
