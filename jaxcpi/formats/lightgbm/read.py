"""LightGBM's text format. Its own loader aborts the process on many faults, so ``parse`` looks for them all."""

import json
import re
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.formats.damage import contents, require
from jaxcpi.formats.forest.nodes import LEFT, RIGHT, Forest, Tree, check_size, joined, set_bits
from jaxcpi.formats.format import FilePath
from jaxcpi.formats.lightgbm.categories import CategoryLists, category_lists

_WHOLE, _ANY = re.compile(r"[-0-9 ]*"), re.compile(r"[-+0-9.einfa ]*")
_SETTING = re.compile(r"\[(\w+): (.*)\]")
_TAIL_LINE = re.compile(r"feature[_ ]importances:|\S+=\d+|parameters:|\[.*\]|end of parameters|pandas_categorical:.*")
_TREE_KEYS = {
    *("num_leaves", "num_cat", "split_feature", "split_gain", "threshold", "decision_type", "left_child"),
    *("right_child", "leaf_value", "leaf_weight", "leaf_count", "internal_value", "internal_weight", "internal_count"),
    *("cat_boundaries", "cat_threshold", "is_linear", "leaf_const", "num_features", "leaf_features", "leaf_coeff"),
    "shrinkage",
}


class Text(NamedTuple):
    """A file's parts, each as its keys and values."""

    head: dict[str, str]
    trees: list[dict[str, str]]
    settings: dict[str, str]
    categories: list[list[Any]] | None
    """Those of a frame's columns, without saying which columns they are."""
    other_lines: list[str]
    """Those after the trees that are none of the above, nor the importances."""


def from_booster(booster: Any) -> Forest:
    return forest_in(parse(saved(booster)))


def saved(booster: Any) -> bytes:
    return str(booster.model_to_string(num_iteration=-1)).encode()


def parse(data: bytes) -> Text:
    text = data.decode()
    require("\r" not in text, "its line ends were changed to those of Windows, which LightGBM cannot load")
    body, end, tail = text.partition("\nend of trees\n")
    if not end:  # Before version 2.2, the importances follow the trees at once.
        body, end, tail = text.partition("\n\nfeature importances:\n")
    require(end and ("\nparameters:" in tail) == ("\nend of parameters" in tail), "it is cut short")
    require("\0" not in text and "\nTree=" not in tail, "it has stray text")
    top, *blocks = body.split("\nTree=")
    head = _fields(list(filter(None, top.split("\n"))))
    if "tree_sizes" in head:
        sizes = [str(len(block) + len("\nTree=")) for block in blocks]
        require(head["tree_sizes"].split() == sizes, "its trees are not of the sizes that it lists")
    trees = [_fields(block.rstrip("\n").split("\n")[1:]) for block in blocks]
    require(all(block.endswith("\n") for block in blocks), "a tree has no end")
    require(all(tree.keys() <= _TREE_KEYS for tree in trees), "a tree has a line that LightGBM does not write")
    lines = tail.partition("\nparameters:\n")[2].partition("\nend of parameters")[0].split("\n")
    settings = [_SETTING.fullmatch(line) for line in lines if line]
    require(all(settings), "its settings cannot be read")
    _, has_categories, listed = tail.rpartition("\npandas_categorical:")
    categories = json.loads(listed) if has_categories else None
    require(all(isinstance(each, list) for each in categories or ()), "its categories cannot be read")
    others = [line for line in tail.split("\n") if line and not _TAIL_LINE.fullmatch(line)]
    return Text(head, trees, {each[1]: each[2] for each in settings if each}, categories, others)


def _fields(lines: list[str]) -> dict[str, str]:
    fields = {key: value for key, _, value in (line.partition("=") for line in lines)}
    require(len(fields) == len(lines), "it has a line twice")
    return fields


def forest_in(text: Text) -> Forest:
    head, listed = text.head, text.categories or []
    names, ranges = head["feature_names"].split(" "), head["feature_infos"].split(" ")
    require(len(names) == len(ranges) == int(head["max_feature_idx"]) + 1, "its inputs' names are not all there")
    classes = re.search(r"num_class:(\d+)", head.get("objective", ""))
    per_round = int(head.get("num_tree_per_iteration", head["num_class"]))
    fits = 0 < per_round == int(head["num_class"]) == (int(classes[1]) if classes else per_round) <= 100_000
    require(fits and len(text.trees) % per_round == 0, "its trees do not fit its number of classes")
    coded = categories_in(text).categorical
    linear = [_linear_leaves(tree, len(names)) for tree in text.trees if tree.get("is_linear", "0") != "0"]
    return joined(
        *_nodes(text.trees, len(names)),
        features=len(names),
        names=None if names[0] == "Column_0" else names,
        categories={place: list(map(str, values)) for place, values in coded.items()},
        # A feature's categories are listed from the most frequent down.
        rest={
            "range": {name: _range(info) for name, info in zip(names, ranges, strict=True)},
            "categories": listed,
            "linear leaves": np.concatenate([np.zeros(0), *linear]),
        },
    )


def categories_in(text: Text) -> CategoryLists:
    declared = [int(place) for place in text.settings.get("categorical_feature", "").split(",") if place.isdecimal()]
    return category_lists(text.head["feature_infos"].split(" "), declared, text.categories or [])


def _range(info: str) -> list[float]:
    return [] if info == "none" else [float(part) for part in info.strip("[]").split(":")]


def numbers(trees: list[dict[str, str]], key: str, sizes: np.ndarray, kind: type = float) -> np.ndarray:
    """One line of all the trees, which must have ``sizes`` values. Zeros stand in where a tree lacks the line."""
    lines = [tree.get(key) for tree in trees]
    # A tree of one leaf leaves some lines empty that should have a value.
    given = np.array([bool(line or (line == "" and size > 1)) for line, size in zip(lines, sizes, strict=True)], bool)
    text = " ".join(filter(None, lines))
    require((_WHOLE if kind is int else _ANY).fullmatch(text), f"a tree's {key} holds something else than numbers")
    found: np.ndarray = np.array(text.split(" ") if text else [], kind)
    counts = [line.count(" ") + 1 if line else 0 for line in lines]
    require(np.array_equal(counts, sizes * given), f"a tree's {key} has too many values, or too few")
    values = np.zeros(sizes.sum(), found.dtype)
    values[np.repeat(given, sizes)] = found
    return values


def _nodes(trees: list[dict[str, str]], features: int) -> tuple[Tree, np.ndarray]:
    one = np.ones(len(trees), np.int64)
    leaves, sets = numbers(trees, "num_leaves", one, int), numbers(trees, "num_cat", one, int)
    check_size(2 * sum(leaves.tolist()), features)
    require(
        (leaves > 0).all() and all(tree["leaf_value"] and tree["num_cat"] for tree in trees), "a tree has no leaves"
    )
    for tree, count in zip(trees, leaves.tolist(), strict=True):
        filled = count == 1 or (all(tree.values()) or "leaf_const" in tree)
        needed = count == 1 or all(tree[key] for key in ("left_child", "right_child", "split_feature", "threshold"))
        require(filled and needed, "a tree has an empty line")
    numbers(trees, "shrinkage", one)
    splits, sizes = leaves - 1, 2 * leaves - 1
    # Here each tree's leaves follow its splits.
    is_split = np.arange(sizes.sum()) < np.repeat(np.cumsum(sizes) - leaves, sizes)

    def merged(at_splits: Any, at_leaves: Any = 0) -> np.ndarray:
        values = np.empty(len(is_split))
        values[is_split], values[~is_split] = at_splits, at_leaves
        return values

    def child(key: str) -> np.ndarray:
        side, first_leaf = numbers(trees, key, splits, int), np.repeat(splits, splits)
        require((side < first_leaf).all(), "a branch leads out of its tree")
        return merged(np.where(side < 0, first_leaf - 1 - side, side))

    feature, threshold = numbers(trees, "split_feature", splits, int), numbers(trees, "threshold", splits)
    kind = numbers(trees, "decision_type", splits, int)
    require((feature >= 0).all() and ((kind >= 0) & (kind < 12)).all(), "a split is of no known kind")
    numbers(trees, "leaf_weight", leaves), numbers(trees, "internal_weight", splits)
    # From the lowest bit: whether it splits categories, whether missing values go left, and which count as missing.
    missing = np.where(kind & 3 == 2, LEFT, RIGHT) * np.array([0, 2, 1])[kind >> 2]
    coded = np.flatnonzero(kind & 1)
    bit_sets = [_bit_sets(tree, count) if count else [] for tree, count in zip(trees, sets.tolist(), strict=True)]
    owners = np.repeat(np.arange(len(trees)), splits)[coded].tolist()
    require((threshold[coded] >= 0).all(), "a split names a set of categories that is not there")
    places = zip(np.flatnonzero(is_split)[coded].tolist(), owners, threshold[coded].tolist(), strict=True)
    return Tree(
        feature=merged(feature, -1),
        threshold=merged(threshold),
        left=child("left_child"),
        right=child("right_child"),
        weight=merged(numbers(trees, "internal_count", splits, int), numbers(trees, "leaf_count", leaves, int)),
        value=merged(numbers(trees, "internal_value", splits), numbers(trees, "leaf_value", leaves)),
        gain=merged(numbers(trees, "split_gain", splits)),
        missing=merged(missing),
        subsets={node: bit_sets[owner][int(place)] for node, owner, place in places},
    ), sizes


def _bit_sets(tree: dict[str, str], count: int) -> list[list[int]]:
    lines = tree["cat_boundaries"], tree["cat_threshold"]
    ends, words = ([int(word) for word in line.split(" ")] for line in lines)
    fits = len(ends) == count + 1 and ends == sorted(ends) and (ends[0], ends[-1]) == (0, len(words))
    require(fits and _WHOLE.fullmatch("".join(lines)), "a tree's sets of categories do not add up")
    return [list(_categories(*words[start:end])) for start, end in pairwise(ends)]


@lru_cache(4096)
def _categories(*words: int) -> list[int]:
    """The same few sets come again and again in a model's trees."""
    return set_bits(np.array(words, "<u4"))


def _linear_leaves(tree: dict[str, str], features: int) -> np.ndarray:
    keys = ("leaf_const", "leaf_coeff", "num_features", "leaf_features")
    require(all(_ANY.fullmatch(tree[key]) for key in keys), "a linear leaf holds something else than numbers")
    constants, slopes = (np.array(tree[key].split(), float) for key in keys[:2])
    counts, used = (np.array(tree[key].split(), int) for key in keys[2:])
    fits = len(constants) == len(counts) == int(tree["num_leaves"]) and len(slopes) == len(used) == counts.sum()
    require(fits and (counts >= 0).all() and ((used >= 0) & (used < features)).all(), "a linear leaf does not add up")
    return np.append(constants, slopes)


def file_contents(path: FilePath) -> bytes:
    """Python on Windows writes LightGBM's text with other line ends, and reads it back without them."""
    return contents(path).replace(b"\r\n", b"\n")
