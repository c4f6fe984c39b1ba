"""LightGBM's text format."""

import json
from typing import Any

import numpy as np

from jaxcpi.formats.trees.forest import Forest, Tree, forest_of, set_bits


def from_booster(booster: Any) -> Forest:
    return from_text(booster.model_to_string(num_iteration=-1))


def from_text(text: str) -> Forest:
    body, _, tail = text.partition("end of trees")
    head, *blocks = map(_fields, body.split("\nTree="))
    names, ranges = head["feature_names"].split(" "), head["feature_infos"].split(" ")
    # LightGBM lists the categories of a frame's columns without saying which columns they are.
    listed = json.loads(tail.rpartition("pandas_categorical:")[2] if "pandas_categorical:" in tail else "null") or []
    coded = [place for place, info in enumerate(ranges) if not info.startswith("[") and info != "none"]
    if len(coded) != len(listed):
        coded = [place for place, info in enumerate(ranges) if not info.startswith("[")]
    categories = dict(zip(coded, listed, strict=True)) if len(coded) == len(listed) else {}
    linear = [block[key] for block in blocks for key in ("leaf_const", "leaf_coeff") if key in block]
    return forest_of(
        [_tree(block) for block in blocks],
        features=len(names),
        names=None if names[0] == "Column_0" else names,
        categories={place: list(map(str, values)) for place, values in categories.items()},
        # A feature's categories are listed from the most frequent down.
        rest={
            "range": {name: _range(info) for name, info in zip(names, ranges, strict=True)},
            "categories": listed,
            "linear leaves": np.array(" ".join(linear).split(), float),
        },
    )


def _fields(block: str) -> dict[str, str]:
    return {key: value for key, _, value in (line.partition("=") for line in block.splitlines())}


def _range(info: str) -> list[float]:
    return [] if info == "none" else [float(part) for part in info.strip("[]").split(":")]


def _tree(block: dict[str, str]) -> Tree:
    def numbers(key: str, size: int | None = None) -> np.ndarray:
        values = np.array(block.get(key, "").split(), float)
        return values if size is None or len(values) == size else np.zeros(size)

    leaves = int(block["num_leaves"])
    splits, none = leaves - 1, np.zeros(leaves)
    # A negative child is a leaf. Here the leaves follow the splits.
    left, right = (np.where(side < 0, splits - 1 - side, side) for side in map(numbers, ("left_child", "right_child")))
    threshold, ends, words = numbers("threshold"), numbers("cat_boundaries").astype(int), numbers("cat_threshold")
    subsets = {
        node: set_bits(words[ends[int(threshold[node])] : ends[int(threshold[node]) + 1]])
        for node in np.flatnonzero(numbers("decision_type").astype(int) & 1).tolist()
    }
    return Tree(
        feature=np.concatenate([numbers("split_feature"), none - 1]),
        threshold=np.concatenate([threshold, none]),
        left=np.concatenate([left, none]),
        right=np.concatenate([right, none]),
        weight=np.concatenate([numbers("internal_count", splits), numbers("leaf_count", leaves)]),
        value=np.concatenate([numbers("internal_value", splits), numbers("leaf_value")]),
        gain=np.concatenate([numbers("split_gain", splits), none]),
        subsets=subsets,
    )
