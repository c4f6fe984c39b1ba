"""scikit-learn's trees, and the predictors of its histogram boosting."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcpi.formats.forest.nodes import LEFT, RIGHT, Forest, Tree, forest_of, set_bits


def from_trees(trees: Sequence[Any], features: int, picks: Sequence[np.ndarray] | None = None) -> Forest:
    """From estimators' ``tree_``. ``picks`` has the features that each was given, if not all."""
    converted = []
    for place, tree in enumerate(trees):
        left, right, weight = tree.children_left, tree.children_right, tree.weighted_n_node_samples
        mess = weight * tree.impurity
        feature = tree.feature if picks is None else picks[place][np.maximum(tree.feature, 0)]
        gain = np.where(left < 0, 0, mess - mess[left] - mess[right])
        missing = np.where(tree.missing_go_to_left, LEFT, RIGHT)
        feature, value = np.where(left < 0, -1, feature), tree.value[:, 0, -1]
        converted.append(Tree(feature, tree.threshold, left, right, weight, value, gain, missing))
    # With class weights, the two kinds of count give the classes' shares away between them.
    rows = np.array([tree.n_node_samples[0] for tree in trees], float)
    roots = np.mean([tree.value[0, 0] for tree in trees], axis=0)
    return forest_of(converted, features=features, rest={"rows": rows.mean(), "mean value at the roots": roots})


def input_order(model: Any) -> np.ndarray:
    """The input behind each of the features of a histogram boosting, which moves the categories to the front."""
    if getattr(model, "_preprocessor", None) is None:
        return np.arange(model.n_features_in_)
    return np.argsort(~model.is_categorical_, kind="stable")


def from_histograms(model: Any) -> Forest:
    features, encoder = model.n_features_in_, getattr(model, "_preprocessor", None)
    order, categories = input_order(model), {}
    if encoder is not None:
        listed = zip(order.tolist(), encoder.transformers_[0][1].categories_, strict=False)
        categories = {place: list(map(str, names)) for place, names in listed}
    trees = []
    for predictor in (predictor for step in model._predictors for predictor in step):
        nodes = predictor.nodes
        splits = np.flatnonzero(nodes["is_categorical"] & ~nodes["is_leaf"] & 1).tolist()
        subsets = {node: set_bits(predictor.raw_left_cat_bitsets[nodes["bitset_idx"][node]]) for node in splits}
        columns = (nodes[name] for name in ("num_threshold", "left", "right", "count", "value", "gain"))
        feature = np.where(nodes["is_leaf"], -1, order[nodes["feature_idx"]])
        trees.append(Tree._make([feature, *columns, np.where(nodes["missing_go_to_left"], LEFT, RIGHT), subsets]))
    return forest_of(trees, features=features, categories=categories)
