"""Adding a constant to a LightGBM model's raw scores, inside its trees."""

import re
from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np


def shifted_copies(model: Any, shift: np.ndarray) -> Iterator[Any]:
    """LightGBM has no intercept: it adds its starting score to each class's first tree, and so does this."""
    text = model.booster_.model_to_string(num_iteration=-1)
    # Without the list of the trees' sizes in bytes, the loader reads them one after another.
    head, *trees = re.sub(r"(?m)^tree_sizes=.*\n", "", text, count=1).split("\nTree=")
    slope = re.search(r"sigmoid:(\S+)", head)
    shift = shift / (float(slope[1]) if slope else 1.0)
    # A random forest averages its trees, so every one of them has to move.
    for place in range(len(trees) if "\naverage_output" in head else len(shift)):
        trees[place] = _moved(trees[place], float(shift[place % len(shift)]))
    copy = deepcopy(model)
    copy.booster_.model_from_string("\nTree=".join([head, *trees]))
    yield copy


def _moved(tree: str, amount: float) -> str:
    def add(line: re.Match[str]) -> str:
        return f"{line[1]}=" + " ".join(repr(float(value) + amount) for value in line[2].split())

    return re.sub(r"(?m)^(leaf_value|internal_value|leaf_const)=(.*)$", add, tree)
