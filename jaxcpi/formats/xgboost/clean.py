"""XGBoost's file without its Hessians, and with the base score moved into the first trees' leaves."""

import json
from typing import Any

import numpy as np

from jaxcpi.formats.damage import contents
from jaxcpi.formats.format import NO_SHAP, TREES_REMAIN, Cleaned, FilePath
from jaxcpi.formats.xgboost import ubjson
from jaxcpi.formats.xgboost.read import is_binary, is_plain, model_in, outputs_of
from jaxcpi.formats.xgboost.scan import LOGARITHMIC, LOGISTIC, SOFTMAX, SQUARED

_NEUTRAL = {
    **dict.fromkeys(LOGISTIC, 0.5),
    **dict.fromkeys(LOGARITHMIC, 1.0),
    **dict.fromkeys((*SQUARED, *SOFTMAX, "reg:absoluteerror", "reg:pseudohubererror", "reg:quantileerror"), 0.0),
}
_NEEDED_ATTRIBUTES = ("best_iteration", "best_ntree_limit", "scikit_learn")
_PRIVATE = ("random_state", "seed", "scale_pos_weight", "base_score", "best_score", "evals_result_")


def clean(data: bytes) -> Cleaned:
    whole = ubjson.loads(data) if is_binary(data) else json.loads(data)
    stored = whole.get("Model", whole)
    learner, trees = stored["learner"], model_in(stored).get("trees", [])
    for tree in trees:
        _forget(tree)
    moved = _move_base(stored)
    attributes = {key: text for key, text in learner.get("attributes", {}).items() if key in _NEEDED_ATTRIBUTES}
    if "scikit_learn" in attributes:
        settings = json.loads(attributes["scikit_learn"])
        attributes["scikit_learn"] = json.dumps({key: each for key, each in settings.items() if key not in _PRIVATE})
    learner["attributes"] = attributes
    if "scale_pos_weight" in learner["objective"].get("reg_loss_param", ()):
        learner["objective"]["reg_loss_param"]["scale_pos_weight"] = "1"
    if "Config" in whole:  # A pickled booster repeats these beside its settings.
        config = whole["Config"]["learner"]
        config |= {key: learner[key] for key in ("objective", "learner_model_param")}
        config["generic_param"] |= {key: "0" for key in config["generic_param"] if key in _PRIVATE}
    text = (
        ubjson.dumps(whole)
        if is_binary(data)
        else json.dumps(whole, ensure_ascii=False, separators=(",", ":")).encode()
    )
    return Cleaned(
        text,
        [
            "Sums of Hessians, gains and inner nodes' values.",
            "scale_pos_weight and stored scores.",
            *["The base score."] * moved,
        ],
        [TREES_REMAIN] * bool(trees) + ["The first tree's leaves now lie around the label's mean."] * moved,
        [NO_SHAP] * bool(trees) + ["Predicting with base_margin, which used to replace the base score."] * moved,
    )


def _set(tree: dict[str, Any], key: str, values: np.ndarray) -> None:
    """In the form that the file has."""
    single = values.astype(np.float32)
    tree[key] = single if isinstance(tree[key], np.ndarray) else [float(str(each)) if each else 0.0 for each in single]


def _forget(tree: dict[str, Any]) -> None:
    left = np.asarray(tree["left_children"])
    for key in ("sum_hessian", "loss_changes"):
        if key in tree:
            _set(tree, key, np.zeros(len(tree[key])))
    weights = np.array(tree["base_weights"], np.float32).reshape(len(left), -1)
    _set(tree, "base_weights", (weights * (left < 0)[:, None] * (not is_plain([tree]))).ravel())
    # Pruned nodes stay in the file, with their values.
    if (pruned := np.asarray(tree["split_indices"]) == 2**31 - 1).any():
        _set(tree, "split_conditions", np.where(pruned & (left < 0), 0, tree["split_conditions"]))


def _move_base(stored: dict[str, Any]) -> bool:
    learner, model, outputs = stored["learner"], model_in(stored), outputs_of(stored)
    sizes, neutral, trees = (
        learner["learner_model_param"],
        _NEUTRAL.get(learner["objective"]["name"]),
        model.get("trees"),
    )
    base = np.array(sizes["base_score"].strip("[]").split(","), np.float32)
    if neutral is None or (base == 0.5).all() or (base == neutral).all() or len(base) != outputs:
        return False
    scores = -np.log(1 / base - 1) if neutral == 0.5 else np.log(base) if neutral else base
    if trees is None and outputs == 1:  # With more, XGBoost gives a linear model's classes one score.
        _set(model, "weights", np.append(model["weights"][:-outputs], model["weights"][-outputs:] + scores))
    elif trees and is_plain(trees) and set(groups := list(model["tree_info"])) == set(range(outputs)):
        for output, score in enumerate(scores):
            tree = trees[first := groups.index(output)]
            shrunk = np.float32(learner["gradient_booster"].get("weight_drop", [1] * len(trees))[first])
            values = np.array(tree["split_conditions"], np.float32)
            _set(
                tree,
                "split_conditions",
                np.where(np.asarray(tree["left_children"]) < 0, values + score / shrunk, values),
            )
    else:
        return False
    listed = ",".join([f"{neutral}"] * outputs)
    sizes["base_score"] = f"[{listed}]" if sizes["base_score"].startswith("[") else listed
    sizes |= {"boost_from_average": "0"} if "boost_from_average" in sizes else {}
    return True


def clean_file(path: FilePath) -> Cleaned:
    return clean(contents(path))
