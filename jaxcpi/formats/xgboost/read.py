"""XGBoost's JSON and UBJSON. They hold sums of Hessians where other libraries hold counts."""

import json
from itertools import chain, pairwise
from typing import Any

import numpy as np

from jaxcpi.formats.damage import require
from jaxcpi.formats.forest.nodes import LEFT, RIGHT, Forest, Tree, check_size, joined
from jaxcpi.formats.xgboost import ubjson

_MOST_OUTPUTS = 100_000
_LARGEST_CODE = 2**24


def from_booster(booster: Any) -> Forest:
    return forest_in(parse(saved(booster)))


def saved(booster: Any) -> bytes:
    return bytes(booster.save_raw("ubj"))


def is_binary(data: bytes) -> bool:
    return data.startswith(b"{L")


def parse_whole(data: bytes) -> dict[str, Any]:
    """A pickled booster has its ``Model`` beside its ``Config``."""
    return ubjson.loads(data) if is_binary(data) else json.loads(data)


def parse(data: bytes) -> dict[str, Any]:
    whole = parse_whole(data)
    return whole.get("Model", whole)


def dart_weights(stored: dict[str, Any]) -> Any:
    """The weight of each tree, or None for a model that is not DART. XGBoost 3.4 moved them into the model."""
    return stored["learner"]["gradient_booster"].get("weight_drop", model_in(stored).get("weight_drop"))


def model_in(stored: dict[str, Any]) -> dict[str, Any]:
    """The part with the trees, or with a linear model's weights."""
    booster = stored["learner"]["gradient_booster"]
    return booster.get("gbtree", booster)["model"]


def outputs_of(stored: dict[str, Any]) -> int:
    sizes = stored["learner"]["learner_model_param"]
    return max(int(sizes["num_class"]), int(sizes.get("num_target", 1)), 1)


def forest_in(stored: dict[str, Any]) -> Forest:
    learner, model = stored["learner"], model_in(stored)
    settings, trees = learner["learner_model_param"], model.get("trees", [])
    features, names = int(settings["num_feature"]), learner.get("feature_names") or None
    sizes = np.array([int(tree["tree_param"]["num_nodes"]) for tree in trees], np.int64)
    check_size(sum(sizes.tolist()), features)
    named = names is None or (len(names) == features and all(isinstance(name, str) for name in names))
    require(features > 0 and named, "its inputs' names are not all there")
    encoded = enumerate(model.get("cats", {}).get("enc", ())[:features])
    categories = {place: texts for place, each in encoded if (texts := _categories(each, stored))}
    return joined(
        _nodes(trees, sizes),
        sizes,
        features=features,
        names=names,
        categories=categories,
        rest={
            "base score": [float(part) for part in settings["base_score"].strip("[]").split(",")],
            "weights": np.asarray(model.get("weights", []), float),
            "categories": list(categories.values()),
            "objective": learner["objective"],
            "attributes": learner.get("attributes", {}),
        },
    )


def _categories(encoded: dict[str, Any], stored: dict[str, Any]) -> list[str]:
    if "offsets" not in encoded:
        return list(map(str, encoded["values"]))
    text, offsets = np.asarray(encoded["values"], np.int64).astype(np.uint8).tobytes(), list(encoded["offsets"])
    require(offsets == sorted(offsets) and all(0 <= at <= len(text) for at in offsets), "its categories do not add up")
    if text.isascii() or tuple(stored["version"]) >= (3, 4):
        return [text[start:stop].decode(errors="replace") for start, stop in pairwise(offsets)]
    # Earlier versions count the offsets in characters, and then keep only as many bytes. So the last names are cut off.
    whole, names = text.decode(errors="ignore"), []
    for code, (start, stop) in enumerate(pairwise(offsets)):
        names.append(whole[start:stop] if stop <= len(whole) else f"{whole[start:stop]}... (#{code})")
    return names


def _column(trees: list[dict[str, Any]], key: str, sizes: np.ndarray, kind: type) -> np.ndarray:
    lists = [tree[key] for tree in trees]
    require(np.array_equal(list(map(len, lists)), sizes), f"a tree's {key} has too many values, or too few")
    if lists and isinstance(lists[0], np.ndarray):
        return np.concatenate(lists).astype(kind)
    return np.fromiter(chain.from_iterable(lists), kind, sizes.sum())


def is_plain(trees: list[dict[str, Any]]) -> bool:
    """Whether each leaf holds one number, and not one for every output."""
    return all(int(tree["tree_param"].get("size_leaf_vector", 1)) <= 1 for tree in trees)


def _nodes(trees: list[dict[str, Any]], sizes: np.ndarray) -> Tree:
    left, right, feature, goes_left = (
        _column(trees, key, sizes, np.int64)
        for key in ("left_children", "right_children", "split_indices", "default_left")
    )
    with np.errstate(over="ignore", invalid="ignore"):
        condition, zeros = _column(trees, "split_conditions", sizes, np.float32), np.zeros(len(left))
        weight, gain, value = (
            _column(trees, key, sizes, float) if is_plain(trees) else zeros
            for key in ("sum_hessian", "loss_changes", "base_weights")
        )
        threshold = np.nextafter(condition, np.float32(-np.inf)).astype(float)  # Its test is "below", in float32.
        value = np.where(left < 0, condition.astype(float), value)
    require((left >= -1).all() and (feature[left >= 0] >= 0).all(), "a branch leads out of its tree")
    subsets = {}
    for tree, root, size in zip(trees, (np.cumsum(sizes) - sizes).tolist(), sizes.tolist(), strict=True):
        places = (map(int, tree.get(f"categories_{key}", ())) for key in ("nodes", "segments", "sizes"))
        for node, start, count in zip(*places, strict=True):
            subsets[root + node] = codes = list(map(int, tree["categories"][start : start + count]))
            fits = 0 <= node < size and start >= 0 and 0 < len(codes) == count
            require(fits and 0 <= min(codes) <= max(codes) < _LARGEST_CODE, "a tree's sets of categories do not add up")
    # XGBoost sends a node's categories to the right.
    turned = [node for node in subsets if left[node] >= 0]
    missing = np.where(goes_left, LEFT, RIGHT)
    left[turned], right[turned], missing[turned] = right[turned], left[turned], -missing[turned]
    subsets = {node: subsets[node] for node in turned}
    return Tree(np.where(left < 0, -1, feature), threshold, left, right, weight, value, gain, missing, subsets)


def check_loadable(stored: dict[str, Any], forest: Forest) -> None:
    """Look at the indices that only XGBoost's own loader and predictor use, which do not check them."""
    learner, model, outputs = stored["learner"], model_in(stored), outputs_of(stored)
    fits = outputs <= _MOST_OUTPUTS and len(forest.rest["base score"]) in (1, outputs)
    require(fits and len(learner.get("feature_types", ())) in (0, forest.features), "its sizes do not add up")
    if "trees" not in model:
        require(len(model["weights"]) == (forest.features + 1) * outputs, "its weights are not all there")
        return
    trees, sizes, nodes = model["trees"], forest.sizes, forest.nodes
    count, ends = len(trees), list(model.get("iteration_indptr", [0, len(trees)]))
    require(int(model["gbtree_model_param"]["num_trees"]) == count, "its trees are not all there")
    require([tree["id"] for tree in trees] == list(range(count)), "its trees are not numbered in order")
    require(ends == sorted(ends) and (ends[0], ends[-1]) == (0, count), "its rounds do not add up")
    weights = dart_weights(stored)
    require(weights is None or len(weights) == count, "its trees' weights are not all there")
    groups = model["tree_info"]
    require(len(groups) == count and all(0 <= each < outputs for each in groups), "a tree is of no class")
    widths = {int(tree["tree_param"].get("size_leaf_vector", 1)) for tree in trees}
    require(widths <= {0, 1} or widths == {outputs}, "its leaves do not fit its number of classes")
    parents, splits = _column(trees, "parents", sizes, np.int64), np.flatnonzero(nodes.feature >= 0)
    starts, is_root = np.repeat(forest.roots, sizes), np.isin(np.arange(len(parents)), forest.roots)
    linked = all((parents[side[splits]] + starts[splits] == splits).all() for side in (nodes.left, nodes.right))
    inside = np.where(is_root, np.isin(parents, (-1, 2**31 - 1)), (parents >= 0) & (parents < np.repeat(sizes, sizes)))
    require(linked and inside.all(), "its nodes' parents are not their parents")
    # Its predictor takes the right child to follow the left one.
    require((abs(nodes.right - nodes.left)[splits] == 1).all(), "a node's children are not neighbors")
    if any("split_type" in tree for tree in trees):
        coded = np.flatnonzero((_column(trees, "split_type", sizes, np.int64) != 0) & (nodes.feature >= 0))
        require(coded.tolist() == list(nodes.subsets), "a tree's sets of categories do not add up")
    if cats := model.get("cats", {}).get("enc"):
        counts = [len(forest.categories.get(place, ())) for place in range(forest.features)]
        fits = len(cats) == forest.features and list(model["cats"]["feature_segments"]) == [0, *np.cumsum(counts)]
        order = np.asarray(model["cats"]["sorted_idx"])
        require(fits and ((order >= 0) & (order < np.repeat(counts, counts))).all(), "its categories do not add up")
