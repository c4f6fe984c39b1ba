"""The training settings and the signature in a file of XGBoost.

The file holds its objective's settings and no others, so the depth, the learning rate and the L2 penalty are read off
the trees. Types and ranges follow the library's page on its parameters.
"""

import json
from itertools import pairwise
from typing import Any

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.allowed import MOST_ROUNDS, Kind, Number, Whole, copy_settings, two_digits
from jaxcpi.formats.damage import contents, require
from jaxcpi.formats.forest.boosters import PATIENCE, read_trees, refusing_load_errors, unknown_objective
from jaxcpi.formats.forest.nodes import Forest, splits_by_level
from jaxcpi.formats.format import FilePath, TrainingSpec, import_library
from jaxcpi.formats.signature import CategoryList, CutName, Signature
from jaxcpi.formats.xgboost.library import LINKS, load
from jaxcpi.formats.xgboost.read import check_loadable, is_plain, model_in

_ROUNDS_IF_STOPPED = 1000
_ALLOWED: dict[str, Kind] = {
    "n_estimators": Whole(1, cap=MOST_ROUNDS),
    "num_parallel_tree": Whole(1, cap=2000),
    "max_depth": Whole(1, cap=64),
    "scale_pos_weight": Number(exact=True),
    "max_delta_step": Number(),
    "huber_slope": Number(),
    "tweedie_variance_power": Number(1, 2, halves=True),
    "quantile_alpha": Number(0, 1, halves=True),
}
# What XGBRFClassifier and XGBRFRegressor set.
_FOREST = {"subsample": 0.8, "colsample_bynode": 0.8}
# The numbers by which XGBoost's JSON tells the types of arrays apart.
_INTEGERS = dict(enumerate(("int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64"), start=9))


def read_settings(path: FilePath) -> TrainingSpec:
    module = import_library("xgboost", "boosting")
    with refusing_load_errors(path):
        check_loadable(*read_trees("xgboost", contents(path)))
        booster = load(path)  # The library gets only a file that is known to be sound.
        stored, forest = read_trees("xgboost", bytes(booster.save_raw("json")))  # In today's layout.
        learner, model = stored["learner"], model_in(stored)
        _check_kind(learner)
        objective, rounds = learner["objective"]["name"], booster.num_boosted_rounds()
        stopped, parallel = "best_iteration" in learner["attributes"], model["gbtree_model_param"]["num_parallel_tree"]
        given = {
            "n_estimators": max(_ROUNDS_IF_STOPPED, rounds) if stopped else rounds,
            "num_parallel_tree": parallel,
            "max_depth": max(len(splits_by_level(forest)), 1),
        }
        for part in learner["objective"].values():
            if isinstance(part, dict):
                given |= {name: text.strip("[]()") for name, text in part.items()}
        settings, notes = copy_settings(given, _ALLOWED, ["num_class"])
        best = Whole(0, rounds - 1).parsed(learner["attributes"]["best_iteration"]) if stopped else 0
        rate, penalty = _rate_and_penalty(forest, model["trees"], int(parallel))
        lists = [_category_list(place, each) for place, each in enumerate(model.get("cats", {}).get("enc", ()))]
        types = booster.feature_types
        require(set(types or ()) <= {"int", "float", "i", "q", "c"}, "an input is of no known type")
        require(all(types[each.place] == "c" for each in lists if each.values), "its categories do not add up")
        kind = json.loads(learner["attributes"].get("scikit_learn", "{}")).get("_estimator_type")
        outputs = int(learner["learner_model_param"]["num_class"])
    settings |= {"objective": objective, "learning_rate": rate, "reg_lambda": penalty, "enable_categorical": True}
    settings |= {"num_class": outputs} if outputs > 1 else {}
    settings |= _FOREST if settings["num_parallel_tree"] > 1 else {}
    if not is_plain(model["trees"]):
        settings["multi_strategy"] = "multi_output_tree"
    classifying = LINKS[objective] == "logit"
    return TrainingSpec(
        estimator_class=module.XGBClassifier if classifying else module.XGBRegressor,
        regressor_class=module.XGBRegressor if objective in ("reg:logistic", "binary:logistic") else None,
        settings=settings,
        notes=notes,
        regression=not classifying,
        inputs=forest.features,
        names=booster.feature_names,
        categorical=frozenset(place for place, each in enumerate(types or ()) if each == "c"),
        patience=Whole(cap=200).copied(max(rounds - 1 - best, PATIENCE)) if stopped else None,
        lacking=(
            f"its settings of training. Its trees show a max_depth of {settings['max_depth']}, a learning_rate of "
            f"{rate:g} and a reg_lambda of {penalty:g}. The rest, such as constraints, are XGBoost's defaults here"
        ),
        signature=Signature(
            objective=objective,
            link=LINKS[objective],
            classes=max(outputs, 2) if classifying else 0,
            categories=tuple(each for each in lists if each.values),
            hidden_missing=True,
            details={
                "names": booster.feature_names,
                "types": types,
                "kind": kind if kind in ("classifier", "regressor") else None,
                "stopped": stopped,
            },
        ),
    )


def _check_kind(learner: dict[str, Any]) -> None:
    if (kind := learner["gradient_booster"]["name"]) != "gbtree":
        raise InputError(
            f"The model's booster is {kind}, whose settings its file does not hold. Give it as estimator=."
        )
    if learner["objective"]["name"] not in LINKS:
        raise unknown_objective(learner["objective"]["name"])
    if (outputs := int(learner["learner_model_param"].get("num_target", 1))) > 1:
        raise InputError(
            f"The model has {outputs} outputs, such as several quantiles or labels, and jaxcpi protects a model of "
            "one. Fit a model for each output, and give its file."
        )


def _category_list(place: int, encoded: dict[str, Any]) -> CategoryList:
    if "offsets" not in encoded:
        values = list(map(int, encoded["values"]))
        require(len(set(values)) == len(values), "it lists a category twice")
        return CategoryList(tuple(values), place, _INTEGERS[encoded["type"]] if values else None)
    data, offsets = np.asarray(encoded["values"], np.int64).astype(np.uint8).tobytes(), encoded["offsets"]
    if data.isascii():
        names: list[Any] = [data[start:stop].decode() for start, stop in pairwise(offsets)]
        require(len(set(names)) == len(names), "it lists a category twice")
        return CategoryList(tuple(names), place)
    # From a pandas frame, XGBoost 3.1 and 3.2 count characters but store as many bytes, and so lose the last ones.
    text = data.decode(errors="ignore")
    names = [text[a:b] if b <= len(text) else CutName(text[a:b], b - a) for a, b in pairwise(offsets)]
    return CategoryList(tuple(names), place)


def _rate_and_penalty(forest: Forest, trees: list[dict[str, Any]], parallel: int) -> tuple[float, float]:
    """The learning rate and ``reg_lambda``, rounded.

    A node's weight is -G / (H + penalty), a leaf's is that times the rate, and the gradients G of two children add up
    to their parent's. ``base_weights`` keeps these even where the objective refits its leaves afterward.
    """
    if not trees or not is_plain(trees):
        return 0.3, 1.0
    nodes, weight = forest.nodes, np.concatenate([tree["base_weights"] for tree in trees]).astype(float)
    splits = np.flatnonzero(nodes.feature >= 0)
    splits = splits[(nodes.feature[nodes.left[splits]] < 0) & (nodes.feature[nodes.right[splits]] < 0)]
    splits = splits[np.abs(weight[splits]) > 1e-3][:5000]
    if not len(splits):
        return (0.3, 1.0) if parallel == 1 else (1.0, 1e-5)
    children = np.stack([nodes.left[splits], nodes.right[splits]])

    def ratios(leaves: np.ndarray, penalty: float) -> np.ndarray:
        total = (leaves[children] * (nodes.weight[children] + penalty)).sum(axis=0)
        return np.asarray(total / (weight[splits] * (nodes.weight[splits] + penalty) + 1e-300))

    def spread(penalty: float) -> float:
        found = ratios(weight, penalty)
        return float(np.median(np.abs(found / (np.median(found) or 1) - 1)))

    tried = [0.0, 1e-5, *(digits * 10.0**power for power in range(-3, 2) for digits in range(10, 100))]
    penalty = min(tried, key=spread)
    if len(splits) < 4 or not spread(penalty) < 0.1 * spread(1.0):
        penalty = 1.0
    rate = np.median(ratios(weight, penalty))
    if abs(rate - 1) < 1e-3:  # Before version 2, only the leaf's value was scaled by the rate, and not its weight.
        rate = np.median(ratios(nodes.value, penalty))
    rate = two_digits(rate * parallel)
    return (rate if 0 < rate <= 1 else 0.3), two_digits(penalty)
