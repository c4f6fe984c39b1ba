"""A forest's structure as figures that line up from one forest to the next, which its nodes do not."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxcpi.formats.forest.nodes import Forest
from jaxcpi.formats.forest.overlap import Boxes

# Lighter nodes move no share by much, and are most of a deep forest.
_LIGHTEST = 0.002
_MOST_TREES = 300
_MOST_CATEGORIES = 64
_EARLY_TREES = 5


class Focus(NamedTuple):
    """What the attacker wants to know. That is worked out with more care than every input could get."""

    cuts: Mapping[str, Sequence[float]] = {}
    """For some inputs, values above which to count the rows."""
    columns: Sequence[str] = ()
    """The secrets' columns. An input is taken to come from one if its name holds the column's."""


class Side(NamedTuple):
    """The rows above ``cut`` in a feature, or those of the category with that code."""

    feature: int
    cut: float
    category: bool
    name: str


class Settled(NamedTuple):
    """The highest nodes whose rows are surely inside a side, or surely outside: one entry for each node and side."""

    node: np.ndarray
    side: np.ndarray
    inside: np.ndarray
    tree: np.ndarray
    share: np.ndarray
    """Of its tree's weight."""


def figures_of(forest: Forest, names: Sequence[str], focus: Focus) -> Iterator[tuple[str, Sequence[str], np.ndarray]]:
    """Families of figures, each with its title and its entries' names."""
    nodes, roots = forest.nodes, forest.roots
    if not len(roots):
        return
    splits = np.flatnonzero(nodes.feature >= 0)
    feature, weight = nodes.feature[splits], nodes.weight[splits]

    def by_feature(values: np.ndarray) -> np.ndarray:
        return np.bincount(feature, values, forest.features)

    reach = np.maximum(by_feature(weight), 1e-12)
    step = nodes.value[nodes.right[splits]] - nodes.value[nodes.left[splits]]
    yield "number of splits", names, by_feature(np.ones(len(splits)))
    yield "weight of the splits", names, by_feature(weight) / max(nodes.weight[roots].sum(), 1e-12)
    yield "gain", names, by_feature(nodes.gain[splits])
    yield "mean threshold", names, by_feature(weight * np.nan_to_num(nodes.threshold[splits], posinf=0)) / reach
    yield "mean step in value", names, by_feature(weight * step) / reach
    leaves = nodes.feature < 0
    tree = np.searchsorted(roots, np.flatnonzero(leaves), "right") - 1
    value, held = nodes.value[leaves], nodes.weight[leaves]
    total = np.maximum(np.bincount(tree, held), 1e-12)
    by_tree = {
        "weight at the root": nodes.weight[roots],
        "value at the root": nodes.value[roots],
        "number of leaves": np.bincount(tree),
        "mean leaf value": np.bincount(tree, held * value) / total,
        "mean squared leaf value": np.bincount(tree, held * value**2) / total,
    }
    for title, values in by_tree.items():
        early = [f"tree {number}" for number in range(min(_EARLY_TREES, len(roots)))]
        yield title, [*early, "all trees"], np.append(values[: len(early)], values.mean())
    yield "number of trees", [""], np.array([len(roots)])
    yield from _shares(forest, names, focus)


def _sides(forest: Forest, names: Sequence[str], cuts: Mapping[str, Sequence[float]]) -> list[Side]:
    nodes, sides = forest.nodes, []
    splits = np.flatnonzero(nodes.feature >= 0)[:20_000]
    coded = {int(nodes.feature[node]) for node in nodes.subsets}
    for feature, name in enumerate(names):
        if feature in forest.categories or feature in coded:
            known = forest.categories.get(feature) or list(map(str, range(_MOST_CATEGORIES)))
            sides += [Side(feature, code, True, f"{name}={text}") for code, text in enumerate(known[:_MOST_CATEGORIES])]
            continue
        # All thresholds of a yes-or-no input part the same rows, so any of them will do.
        own = np.sort(nodes.threshold[splits[nodes.feature[splits] == feature]])
        sides.append(Side(feature, own[len(own) // 2] if len(own) else 0.0, False, name))
        sides += [Side(feature, cut, False, f"{name}>{cut:g}") for cut in cuts.get(name, ())]
    return sides


def _together(forest: Forest, nodes: Settled, sides: Sequence[int]) -> np.ndarray:
    """Each side's share. Rows that no tree settles are taken to be like the others."""
    boxes, known = Boxes(forest), dict[bytes, float]()

    def union(own: np.ndarray) -> float:
        # Of two categories, the nodes inside one are those outside the other.
        if (key := np.sort(nodes.node[own]).tobytes()) not in known:
            known[key] = max(boxes.share_of_union(nodes.node[own], nodes.share[own]), 0)
        return known[key]

    inside, outside = (
        np.array([union((nodes.side == side) & part) for side in sides]) for part in (nodes.inside, ~nodes.inside)
    )
    return (inside + 0.5e-30) / (inside + outside + 1e-30)


def _shares(forest: Forest, inputs: Sequence[str], focus: Focus) -> Iterator[tuple[str, Sequence[str], np.ndarray]]:
    sides = _sides(forest, inputs, focus.cuts)
    nodes = _settled_nodes(forest, sides)
    outside, inside = sums = np.zeros((2, min(len(forest.roots), _MOST_TREES), len(sides)))
    np.add.at(sums, (nodes.inside.astype(int), nodes.tree, nodes.side), nodes.share)
    names, settled = [side.name for side in sides], inside + outside
    lower, upper = inside.max(axis=0), 1 - outside.max(axis=0)
    yield "lower bound on the share", names, lower
    yield "upper bound on the share", names, upper
    yield "middle of the bounds on the share", names, (1 + inside.max(axis=0) - outside.max(axis=0)) / 2
    # A tree that settles more rows says more. In a boosted model, the early trees' weights are nearest to counts.
    trusts = {
        "": settled,
        " in the fullest trees": settled**8,
        " in the first trees": settled * 0.5 ** np.arange(len(settled))[:, None],
    }
    for title, trust in trusts.items():
        share = ((inside / np.maximum(settled, 1e-12)) * trust).sum(axis=0) + 0.5e-30
        yield f"share{title}", names, share / (trust.sum(axis=0) + 1e-30)
    yield "mean weight inside", names, inside.mean(axis=0)
    yield "mean weight outside", names, outside.mean(axis=0)
    if own := [at for at, side in enumerate(sides) if any(column in inputs[side.feature] for column in focus.columns)]:
        bounds = np.sort([lower[own], upper[own]], axis=0)
        yield "share in all trees together", [names[at] for at in own], _together(forest, nodes, own).clip(*bounds)


def _settled_nodes(forest: Forest, sides: Sequence[Side]) -> Settled:
    nodes, roots = forest.nodes, forest.roots[:_MOST_TREES]
    feature, cut, category = (np.array([side[place] for side in sides]) for place in range(3))
    ordered, codes = np.argsort(feature, kind="stable"), np.where(category, cut, 0).astype(int)
    starts = np.searchsorted(feature[ordered], np.arange(forest.features + 1))
    subset, members = np.zeros(len(nodes.feature), int), np.zeros((len(nodes.subsets) + 1, codes.max() + 1), bool)
    for place, (splitter, left) in enumerate(nodes.subsets.items(), 1):
        subset[splitter] = place
        members[place, [code for code in left if code < members.shape[1]]] = True
    kin = (feature[:, None] == feature) & category[:, None] & ~np.eye(len(sides), dtype=bool)

    total = np.maximum(nodes.weight[roots], 1e-12)
    found = [Settled._make(np.zeros(0, kind) for kind in (int, int, bool, int, float))]
    at, tree, unsettled = roots, np.arange(len(roots)), np.ones((len(roots), len(sides)), bool)
    while (going := (nodes.feature[at] >= 0) & (nodes.weight[at] >= _LIGHTEST * total[tree])).any():
        at, tree, unsettled = at[going], tree[going], unsettled[going]
        # Each node, with each side of the feature that it splits.
        many = np.diff(starts)[nodes.feature[at]]
        row = np.repeat(np.arange(len(at)), many)
        side = ordered[np.arange(len(row)) + np.repeat(starts[nodes.feature[at]] - np.cumsum(many) + many, many)]
        node, coded = at[row], category[side]
        goes_left, threshold = members[subset[node], codes[side]], nodes.threshold[node]
        children = []
        for is_left, child in ((True, nodes.left[at]), (False, nodes.right[at])):
            is_open, share = unsettled.copy(), nodes.weight[child[row]] / total[tree[row]]
            out = np.where(coded, goes_left != is_left, is_left & (threshold <= cut[side])) & unsettled[row, side]
            is_open[row[out], side[out]] = False
            # A category is settled once all others are ruled out.
            alone = np.zeros(len(row), bool)
            alone[coded] = ~(is_open[row[coded]] & kin[side[coded]]).any(axis=1)
            within = np.where(coded, alone, (not is_left) & (threshold >= cut[side])) & is_open[row, side]
            is_open[row[within], side[within]] = False
            found.append(Settled._make(part[within | out] for part in (child[row], side, within, tree[row], share)))
            children.append((child, tree, is_open))
        at, tree, unsettled = map(np.concatenate, zip(*children, strict=True))
    return Settled._make(map(np.concatenate, zip(*found, strict=True)))
