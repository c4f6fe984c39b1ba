"""XGBoost's JSON format. It holds sums of Hessians where other libraries hold counts."""

import json
from itertools import pairwise
from typing import Any

import numpy as np

from jaxcpi.formats.trees.forest import Forest, Tree, forest_of


def from_booster(booster: Any) -> Forest:
    return from_json(json.loads(bytes(booster.save_raw("json"))))


def from_json(stored: dict[str, Any]) -> Forest:
    learner = stored["learner"]
    booster, settings = learner["gradient_booster"], learner["learner_model_param"]
    model = booster.get("gbtree", booster)["model"]
    encoded = enumerate(model.get("cats", {}).get("enc", ()))
    categories = {place: names for place, each in encoded if (names := _categories(each))}
    return forest_of(
        [_tree(tree) for tree in model.get("trees", ())],
        features=int(settings["num_feature"]),
        names=learner.get("feature_names") or None,
        categories=categories,
        rest={
            "base score": [float(part) for part in settings["base_score"].strip("[]").split(",")],
            "weights": model.get("weights", []),
            "categories": list(categories.values()),
            "objective": learner["objective"],
            "attributes": learner.get("attributes", {}),
        },
    )


def _categories(encoded: dict[str, Any]) -> list[str]:
    if "offsets" not in encoded:
        return list(map(str, encoded["values"]))
    text = bytes(value % 256 for value in encoded["values"])
    return [text[start:stop].decode(errors="replace") for start, stop in pairwise(encoded["offsets"])]


def _tree(tree: dict[str, Any]) -> Tree:
    left, right = np.array(tree["left_children"]), np.array(tree["right_children"])
    condition = np.array(tree["split_conditions"], np.float32)
    places = zip(*(tree.get(f"categories_{key}", ()) for key in ("nodes", "segments", "sizes")), strict=True)
    subsets = {node: tree["categories"][start : start + size] for node, start, size in places}
    # XGBoost sends a node's categories to the right.
    turned = list(subsets)
    left[turned], right[turned] = right[turned], left[turned]
    return Tree(
        feature=np.where(left < 0, -1, tree["split_indices"]),
        threshold=np.nextafter(condition, np.float32(-np.inf)),  # Its test is "below", in float32.
        left=left,
        right=right,
        weight=np.array(tree["sum_hessian"], float),
        value=np.where(left < 0, condition, np.reshape(tree["base_weights"], (len(left), -1))[:, 0]),
        gain=np.array(tree["loss_changes"], float),
        subsets=subsets,
    )
