"""CatBoost's models, from its binary format or the JSON that it exports."""

import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxcpi.formats.catboost import cbm
from jaxcpi.formats.damage import require
from jaxcpi.formats.forest.nodes import LEFT, RIGHT, Forest, Tree, forest_of

Split = tuple[int, float, int]
"""The feature, the threshold, and where a missing value goes."""
_NO_SPLIT = (-1, 0.0, 0)


def from_booster(model: Any) -> Forest:
    return forest_in(parse(saved(model)))


def saved(model: Any) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        model.save_model(str(path := Path(folder) / "model.cbm"))
        return path.read_bytes()


def parse(data: bytes) -> dict[str, Any]:
    return cbm.parse(data) if data.startswith(cbm.MARK) else json.loads(data)


def forest_in(stored: dict[str, Any]) -> Forest:
    """A category is known only by its hash. Each that is split on becomes a feature, and all counters share one."""
    info = stored["features_info"]
    floats = info.get("float_features", ())
    names = [name_of(each) for each in floats]
    missing = [each["has_nans"] * (RIGHT if each["nan_value_treatment"] == "AsTrue" else LEFT) for each in floats]
    hashes = {}
    for each in info.get("categorical_features", ()):
        for value in each.get("values", ()):
            hashes[each["feature_index"], value] = len(names)
            names.append(f"{name_of(each)} with the hash {value}")

    def split(given: dict[str, Any]) -> Split:
        if given["split_type"] == "FloatFeature":
            require(given["float_feature_index"] >= 0, "a tree splits on an input that the model does not have")
            return given["float_feature_index"], given["border"], missing[given["float_feature_index"]]
        if given["split_type"] == "OneHotFeature":
            return hashes[given["cat_feature_index"], given["value"]], 0.5, 0
        return len(names), given.get("border", 0.0), 0

    trees = [_symmetric(tree, list(map(split, tree["splits"] or ()))) for tree in stored.get("oblivious_trees", ())]
    trees += [_nested(tree, split) for tree in stored.get("trees", ())]
    history = stored["model_info"].get("training") or {}
    history = json.loads(history) if isinstance(history, str) else history
    rest = {
        "scale and bias": stored.get("scale_and_bias"),
        "counters": _counters(stored),
        "class weights": settings_of(stored).get("data_processing_options", {}).get("class_weights"),
        "best loss": history.get("metrics", {}).get("learn_best_error"),
    }
    return forest_of(trees, features=len(names) + 1, names=[*names, "a counter"], rest=rest)


def settings_of(stored: dict[str, Any]) -> dict[str, Any]:
    return stored["model_info"].get("params") or {}


def chose_rate_itself(settings: dict[str, Any]) -> bool:
    """Its learning rate is then as a rule a function of the number of rows."""
    return not {"learning_rate", "eta"} & set(settings.get("flat_params", ()))


def name_of(feature: dict[str, Any]) -> str:
    return str(feature.get("feature_id") or f"input {feature['flat_feature_index']}")


def _symmetric(tree: dict[str, Any], splits: list[Split]) -> Tree:
    """The last split is the root's, since it sets the highest bit of a leaf's number."""
    leaves = np.reshape(np.asarray(tree["leaf_values"], float), (2 ** len(splits), -1))[:, -1]
    given = tree.get("leaf_weights")
    weights = [np.zeros(len(leaves)) if given is None or not len(given) else np.array(given, float)]
    require(weights[0].shape == leaves.shape, "its leaves are not all there")
    while len(weights[0]) > 1:
        weights.insert(0, weights[0][::2] + weights[0][1::2])
    feature, threshold, missing = np.repeat(np.array([*splits[::-1], _NO_SPLIT], float), list(map(len, weights)), 0).T
    node, value = np.arange(len(feature)), np.concatenate([np.zeros(len(leaves) - 1), leaves])
    return Tree(feature, threshold, 2 * node + 1, 2 * node + 2, np.concatenate(weights), value, 0 * node, missing)


def _nested(root: dict[str, Any], split: Callable[[Any], Split]) -> Tree:
    nodes, children = [root], []
    for node in nodes:
        children.append(len(nodes) if "split" in node else -1)
        nodes += [node["left"], node["right"]] if "split" in node else []
    tests = [split(node["split"]) if "split" in node else _NO_SPLIT for node in nodes]
    feature, threshold, missing = np.array(tests, float).T
    weight = [float(node.get("weight", 0)) for node in nodes]
    for place, child in reversed(list(enumerate(children))):
        weight[place] = weight[child] + weight[child + 1] if child > 0 else weight[place]
    values = (node.get("value", 0) for node in nodes)
    value = np.array([each if isinstance(each, int | float) else each[-1] for each in values], float)
    left = np.array(children)
    return Tree(feature, threshold, left, left + 1, np.array(weight), value, np.zeros(len(nodes)), missing)


def cells_by_hash(table: dict[str, Any]) -> dict[int, list[float]]:
    """A counter's numbers for each category. CatBoost's JSON repeats one category's under the empty bucket's hash."""
    stride, cells = table["hash_stride"], table["hash_map"]
    require(stride > 1 and len(cells) % stride == 0, "a counter is not all there")
    found = {int(cells[at]): cells[at + 1 : at + stride] for at in range(0, len(cells), stride)}
    return {key: row for key, row in found.items() if key != cbm.NO_HASH}


def column_of(identifier: str) -> int | None:
    """Which column of categories a counter is of, unless it is of several columns together."""
    first, *others = json.loads(identifier)["identifier"]
    return None if others or "value" in first else first.get("cat_feature_index")


def _counters(stored: dict[str, Any]) -> dict[str, Any]:
    """The rows of each category, or of each of its classes. Of several columns together, only how many were met."""
    names = {each["feature_index"]: name_of(each) for each in stored["features_info"].get("categorical_features", ())}
    counters: dict[str, Any] = {}
    for key, table in stored.get("ctr_data", {}).items():
        if (column := column_of(key)) is not None:
            rows = {str(code): [*row, sum(row)] for code, row in cells_by_hash(table).items()}
            counters[f"{names[column]}, {json.loads(key)['type']}"] = rows
        else:
            counters["combinations"] = counters.get("combinations", 0) + len(table["hash_map"]) // table["hash_stride"]
    return counters


def check_loadable(stored: dict[str, Any], forest: Forest) -> None:
    """Look at the indices that only CatBoost's own loader and predictor use, which do not check them."""
    info = stored["features_info"]
    floats, categorical = info.get("float_features", []), info.get("categorical_features", [])
    ordered = all([each["feature_index"] for each in kind] == list(range(len(kind))) for kind in (floats, categorical))
    places = sorted(each["flat_feature_index"] for each in (*floats, *categorical))
    require(ordered and places == list(range(len(places))), "its inputs do not add up")
    require(all(each.get("used", True) for each in categorical if each.get("values")), "its inputs do not add up")
    tests = sum(
        len(each.get("borders") or each.get("values") or ()) for each in (*floats, *categorical, *info.get("ctrs", ()))
    )
    nodes = list(stored.get("trees", ()))
    for node in nodes:
        nodes += [node["left"], node["right"]] if "split" in node else []
    splits = [each for tree in stored.get("oblivious_trees", ()) for each in tree["splits"] or ()]
    splits += [node["split"] for node in nodes if "split" in node]
    require(all(0 <= each.get("split_index", 0) < tests for each in splits), "a split is astray")
    widths = {len(tree["leaf_values"]) >> len(tree["splits"] or ()) for tree in stored.get("oblivious_trees", ())}
    widths |= {np.size(node["value"]) for node in nodes if "split" not in node}
    require(len(widths) <= 1 and not widths & {0}, "its leaves do not fit its number of classes")
    for counter in info.get("ctrs", ()):
        table = stored["ctr_data"][counter["identifier"]]
        require(0 <= counter["target_border_idx"] < table["hash_stride"] - 1, "a counter is of no class")
        require(counter["borders"], "a counter has no borders")
        for part in json.loads(counter["identifier"])["identifier"]:
            if "border" in part:
                known = (
                    part["float_feature_index"] >= 0
                    and part["border"] in floats[part["float_feature_index"]]["borders"]
                )
            else:
                column = categorical[part["cat_feature_index"]]
                known = part["cat_feature_index"] >= 0 and column.get("used", True)
                known = known and ("value" not in part or part["value"] in column["values"])
            require(known, "a counter is of an input that the model does not have")
