"""XGBoost's file without its Hessians, and with the base score moved into the trees' leaves."""

import json
from typing import Any

import numpy as np

from jaxcpi.formats.damage import contents
from jaxcpi.formats.forest.start import Leaves, with_start
from jaxcpi.formats.format import NO_SHAP, TREES_REMAIN, Cleaned, FilePath
from jaxcpi.formats.xgboost import objectives, ubjson
from jaxcpi.formats.xgboost.read import dart_weights, is_binary, is_plain, model_in, outputs_of, parse_whole

_PRUNED = 2**31 - 1
_MOST_TREES = 500
_NEEDED_ATTRIBUTES = ("best_iteration", "best_ntree_limit", "scikit_learn")
_PRIVATE = ("random_state", "seed", "scale_pos_weight", "base_score", "best_score", "evals_result_")


def clean(data: bytes) -> Cleaned:
    whole = parse_whole(data)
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
    removed = ["Sums of Hessians, gains and inner nodes' values.", "scale_pos_weight, stored scores and attributes."]
    remains, stops = ([TREES_REMAIN], [NO_SHAP]) if trees else ([], [])
    if moved:
        removed.append("The base score.")
        remains.append("One tree's leaves now lie around the label's mean.")
        stops.append("Predicting with base_margin, which used to replace the base score, or with only some trees.")
    elif trees and _is_informative(stored):
        remains.append("The base score. It cannot be moved into these trees, or their leaves of 0 would show it.")
    return Cleaned(text, removed, remains, stops)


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
    if (pruned := np.asarray(tree["split_indices"]) == _PRUNED).any():
        _set(tree, "split_conditions", np.where(pruned & (left < 0), 0, tree["split_conditions"]))


def _is_informative(stored: dict[str, Any]) -> bool:
    """Whether the base score is other than the default, and than the one that adds nothing."""
    base, neutral = _base_of(stored), objectives.NEUTRAL_BASE.get(stored["learner"]["objective"]["name"])
    return not ((base == 0.5).all() or (base == neutral).all())


def _base_of(stored: dict[str, Any]) -> np.ndarray:
    return np.array(stored["learner"]["learner_model_param"]["base_score"].strip("[]").split(","), np.float32)


def _move_base(stored: dict[str, Any]) -> bool:
    learner, model, outputs = stored["learner"], model_in(stored), outputs_of(stored)
    sizes, neutral, trees = (
        learner["learner_model_param"],
        objectives.NEUTRAL_BASE.get(learner["objective"]["name"]),
        model.get("trees"),
    )
    base = _base_of(stored)
    if neutral is None or not _is_informative(stored) or len(base) not in (1, outputs):
        return False
    base = np.broadcast_to(base, outputs)
    scores = -np.log(1 / base - 1) if neutral == 0.5 else np.log(base) if neutral else base
    if trees is None and outputs == 1:  # With more, XGBoost gives a linear model's classes one score.
        _set(model, "weights", np.append(model["weights"][:-outputs], model["weights"][-outputs:] + scores))
    elif trees and is_plain(trees):
        changes = [_with_score(stored, output, score) for output, score in enumerate(scores.astype(float))]
        if None in changes:
            return False
        for number, leaves in (pair for change in changes for pair in (change or {}).items()):
            values = np.array(trees[number]["split_conditions"], np.float32)
            values[_leaves(trees[number])] = leaves
            _set(trees[number], "split_conditions", values)
    else:
        return False
    listed = ",".join([f"{neutral}"] * (sizes["base_score"].count(",") + 1))
    sizes["base_score"] = f"[{listed}]" if sizes["base_score"].startswith("[") else listed
    sizes |= {"boost_from_average": "0"} if "boost_from_average" in sizes else {}
    return True


def _leaves(tree: dict[str, Any]) -> np.ndarray:
    return (np.asarray(tree["left_children"]) < 0) & (np.asarray(tree["split_indices"]) != _PRUNED)


def _with_score(stored: dict[str, Any], output: int, score: float) -> dict[int, np.ndarray] | None:
    """New leaves for the trees that take in an output's base score. Estimators use none after the best round."""
    model, attributes, weights = model_in(stored), stored["learner"]["attributes"], dart_weights(stored)
    per_round = outputs_of(stored) * int(model["gbtree_model_param"].get("num_parallel_tree", 1))
    used = (int(attributes["best_iteration"]) + 1) * per_round if "best_iteration" in attributes else None
    numbers = [number for number, group in enumerate(model["tree_info"][:used]) if group == output][:_MOST_TREES]
    scales, trees = [1.0 if weights is None else float(weights[number]) for number in numbers], []
    for number, scale in zip(numbers, scales, strict=True):
        values = np.asarray(model["trees"][number]["split_conditions"], np.float32)[_leaves(model["trees"][number])]
        trees.append(Leaves(scale * values.astype(float)[:, None], np.ones(len(values), bool)))
    if (changed := with_start(trees, np.array([score]))) is None:
        return None
    return {numbers[place]: values[:, 0] / scales[place] for place, values in changed.items()}


def clean_file(path: FilePath) -> Cleaned:
    return clean(contents(path))
