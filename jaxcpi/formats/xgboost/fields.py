"""The fields of XGBoost's file that scan understands. It lists any other as unread."""

import json
from collections.abc import Iterator
from typing import Any

from jaxcpi.formats.xgboost.read import model_in
from jaxcpi.tables.spelling import quoted

NEWEST_TESTED = (3, 4)
_TOP = "learner version"
_LEARNER = "attributes feature_names feature_types gradient_booster learner_model_param objective"
_SIZES = "base_score boost_from_average num_class num_feature num_target"
_BOOSTER = "name model gbtree weight_drop"
_MODEL = "cats gbtree_model_param iteration_indptr tree_info trees weight_drop weights boosted_rounds"
_TREE = """
    base_weights categories categories_nodes categories_segments categories_sizes default_left id leaf_child_counts
    leaf_weights left_children loss_changes parents right_children split_conditions split_indices split_type
    sum_hessian tree_param
"""
_ATTRIBUTES = "best_iteration best_ntree_limit best_score scikit_learn"


def unknown_fields(stored: dict[str, Any]) -> Iterator[str]:
    learner, model = stored["learner"], model_in(stored)
    parts = [
        ("field", stored.keys(), _TOP),
        ("field", learner.keys(), _LEARNER),
        ("field", learner["learner_model_param"].keys(), _SIZES),
        ("field", learner["gradient_booster"].keys(), _BOOSTER),
        ("field", model.keys(), _MODEL),
        ("trees' field", {key for tree in model.get("trees", ()) for key in tree}, _TREE),
        ("attribute", learner.get("attributes", {}).keys(), _ATTRIBUTES),
    ]
    for words, keys, known in parts:
        yield from (f"the {words} {quoted(key)}" for key in sorted(keys - set(known.split())))
    # Before version 2, the scikit-learn interface wrote all of an estimator's attributes there.
    for key, value in json.loads(learner.get("attributes", {}).get("scikit_learn", "{}")).items():
        if key.endswith("_") and key not in ("classes_", "n_classes_", "evals_result_") and value:
            yield f"{quoted(key)} in the attribute scikit_learn"
