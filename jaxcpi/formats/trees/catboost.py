"""CatBoost's models, through the JSON that it exports."""

import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxcpi.formats.trees.forest import Forest, Tree, forest_of

_NO_SPLIT = (-1, 0.0)


def from_booster(model: Any) -> Forest:
    with tempfile.TemporaryDirectory() as folder:
        model.save_model(str(path := Path(folder) / "model.json"), format="json")
        return from_json(json.loads(path.read_text(encoding="utf-8")))


def from_json(stored: dict[str, Any]) -> Forest:
    """A category is known only by its hash. Each that is split on becomes a feature, and all counters share one."""
    info = stored["features_info"]
    names = [_name(each) for each in info.get("float_features", ())]
    hashes = {}
    for each in info.get("categorical_features", ()):
        for value in each.get("values", ()):
            hashes[each["feature_index"], value] = len(names)
            names.append(f"{_name(each)} with the hash {value}")

    def split(given: dict[str, Any]) -> tuple[int, float]:
        if given["split_type"] == "FloatFeature":
            return given["float_feature_index"], given["border"]
        if given["split_type"] == "OneHotFeature":
            return hashes[given["cat_feature_index"], given["value"]], 0.5
        return len(names), given.get("border", 0.0)

    trees = [_symmetric(tree, list(map(split, tree["splits"] or ()))) for tree in stored.get("oblivious_trees", ())]
    trees += [_nested(tree, split) for tree in stored.get("trees", ())]
    history = stored["model_info"].get("training") or {}
    history = json.loads(history) if isinstance(history, str) else history
    rest = {
        "scale and bias": stored.get("scale_and_bias"),
        "counters": _counters(stored.get("ctr_data", {}), info),
        "class weights": stored["model_info"].get("params", {}).get("data_processing_options", {}).get("class_weights"),
        "best loss": history.get("metrics", {}).get("learn_best_error"),
    }
    return forest_of(trees, features=len(names) + 1, names=[*names, "a counter"], rest=rest)


def _name(feature: dict[str, Any]) -> str:
    return str(feature.get("feature_id") or f"input {feature['flat_feature_index']}")


def _symmetric(tree: dict[str, Any], splits: list[tuple[int, float]]) -> Tree:
    """The last split is the root's, since it sets the highest bit of a leaf's number."""
    weights = [np.array(tree["leaf_weights"], float)]
    while len(weights[0]) > 1:
        weights.insert(0, weights[0].reshape(-1, 2).sum(axis=1))
    feature, threshold = np.repeat([*splits[::-1], _NO_SPLIT], list(map(len, weights)), axis=0).T
    node, leaves = np.arange(len(feature)), np.reshape(tree["leaf_values"], (len(weights[-1]), -1))[:, -1]
    value = np.concatenate([np.zeros(len(leaves) - 1), leaves])
    return Tree(feature, threshold, 2 * node + 1, 2 * node + 2, np.concatenate(weights), value, np.zeros(len(node)))


def _nested(root: dict[str, Any], split: Any) -> Tree:
    nodes, children = [root], []
    for node in nodes:
        children.append(len(nodes) if "split" in node else -1)
        nodes += [node["left"], node["right"]] if "split" in node else []
    feature, threshold = np.array([split(node["split"]) if "split" in node else _NO_SPLIT for node in nodes]).T
    left, weight = np.array(children), np.array([node.get("weight", 0) for node in nodes], float)
    for place in np.flatnonzero(left > 0)[::-1]:
        weight[place] = weight[left[place]] + weight[left[place] + 1]
    value = np.array([np.ravel(node.get("value", 0))[-1] for node in nodes])
    return Tree(feature, threshold, left, left + 1, weight, value, np.zeros(len(nodes)))


def _counters(tables: dict[str, Any], info: dict[str, Any]) -> dict[str, Any]:
    """The rows of each category, or of each of its classes. Of several columns together, only how many were met."""
    names = {each["feature_index"]: _name(each) for each in info.get("categorical_features", ())}
    counters: dict[str, Any] = {}
    for key, table in tables.items():
        about, stride, cells = json.loads(key), table["hash_stride"], table["hash_map"]
        parts = about["identifier"]
        if len(parts) == 1 and "value" not in parts[0] and "cat_feature_index" in parts[0]:
            counters[f"{names[parts[0]['cat_feature_index']]}, {about['type']}"] = {
                str(cells[at]): [*cells[at + 1 : at + stride], sum(cells[at + 1 : at + stride])]
                for at in range(0, len(cells), stride)
            }
        else:
            counters["combinations"] = counters.get("combinations", 0) + len(cells) // stride
    return counters
