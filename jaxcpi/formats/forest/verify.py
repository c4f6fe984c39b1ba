"""What the boosting libraries share in checking a cleaned file."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxcpi.formats.forest.nodes import Forest
from jaxcpi.formats.verification import MADE_UP_ROWS, numbers_in_text

_MOST_CELLS = 5_000_000
_MISSING_SHARE = 0.05


def rows_around_splits(forest: Forest) -> np.ndarray:
    """[rows, features]: values on either side of the thresholds, codes of categories, and a few missing values."""
    generator, nodes = np.random.default_rng(0), forest.nodes
    count = min(MADE_UP_ROWS, max(_MOST_CELLS // forest.features, 4))
    rows, order = np.zeros((count, forest.features)), np.argsort(nodes.feature, kind="stable")
    starts = np.searchsorted(nodes.feature[order], np.arange(forest.features + 1))
    for feature in np.flatnonzero(np.diff(starts)).tolist():
        splits = order[starts[feature] : starts[feature + 1]]
        if int(splits[0]) in nodes.subsets:
            codes = {code for split in splits.tolist() for code in nodes.subsets.get(split, ())}
            rows[:, feature] = generator.choice([0, *codes, *range(len(forest.categories.get(feature, ())))], count)
        else:
            cuts = generator.choice(np.nan_to_num(nodes.threshold[splits]).clip(-1e30, 1e30), count)
            rows[:, feature] = cuts + generator.choice([-1e-4, 1e-4], count) * (abs(cuts) + 1e-6)
    if not len(forest.roots):  # A linear model.
        return generator.normal(size=rows.shape)
    return np.where(generator.random(rows.shape) < _MISSING_SHARE, np.nan, rows)


def numbers_of_forest(forest: Forest, first_round: int, description: Any) -> Iterator[tuple[str, np.ndarray]]:
    """``first_round`` is a number of trees. ``description`` is all that the file holds besides its trees."""
    nodes = forest.nodes
    early = np.arange(len(nodes.value)) < forest.sizes[:first_round].sum()
    yield "the first trees' values", nodes.value[early]
    yield "the later trees' values", nodes.value[~early]
    # Among so many values one may equal any figure by chance, but hardly one that a tree repeats.
    tree = np.repeat(np.arange(len(forest.roots)), forest.sizes)
    order = np.lexsort((nodes.value, tree))
    repeated = (np.diff(nodes.value[order]) == 0) & (np.diff(tree[order]) == 0)
    yield "the values that a tree repeats", nodes.value[order][1:][repeated]
    yield "the nodes' counts and gains", np.append(nodes.weight, nodes.gain)
    yield "its settings and starting scores", numbers_in_text(" ".join(_texts(description)))


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, Mapping | list | tuple | np.ndarray):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
    else:
        yield str(value)
