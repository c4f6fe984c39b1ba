"""The share of the rows in nodes of different trees, against a count of the rows themselves."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier

from jaxcpi.formats.forest.figures import Focus
from jaxcpi.formats.forest.nodes import Tree, forest_of
from jaxcpi.formats.forest.overlap import Boxes
from jaxcpi.formats.objects.walk import stored_in

ROWS = np.random.default_rng(0).random((5000, 2))


def stump(feature, threshold, left_share, subsets=None):
    """Its left leaf is its node 1, and its right leaf its node 2."""
    weights, zeros = [1, left_share, 1 - left_share], [0, 0, 0]
    return Tree([feature, -1, -1], [threshold, 0, 0], [1, 0, 0], [2, 0, 0], weights, zeros, zeros, zeros, subsets or {})


def union(trees, nodes, **about):
    forest = forest_of(trees, features=2, **about)
    return Boxes(forest).share_of_union(np.array(nodes, int), forest.nodes.weight[nodes])


@pytest.mark.parametrize(
    ("cuts", "nodes", "inside"),
    [
        ((0.3, 0.3), [1, 4], ROWS[:, 0] <= 0.3),
        ((0.3, 0.6), [1, 4], ROWS[:, 0] <= 0.6),
        ((0.3, 0.6), [1, 5], (ROWS[:, 0] <= 0.3) | (ROWS[:, 0] > 0.6)),
        ((0.3, 0.6), [], np.zeros(len(ROWS))),
    ],
    ids=["the same box twice", "one inside the other", "apart", "none"],
)
def test_a_row_counts_once_however_many_boxes_hold_it(cuts, nodes, inside):
    trees = [stump(0, cut, (ROWS[:, 0] <= cut).mean()) for cut in cuts]
    assert union(trees, nodes) == pytest.approx(inside.mean(), abs=0.003)


def test_sets_of_categories_are_boxes_too():
    shares = np.array([0.1, 0.2, 0.3, 0.4])
    trees = [stump(1, 0, shares[codes].sum(), {0: codes}) for codes in ([0], [0, 1], [3])]
    assert union(trees, [1, 4, 7], categories={1: list("abcd")}) == pytest.approx(0.7, abs=0.003)


def test_all_trees_together_give_a_weak_input_s_share_better_than_any_one_tree():
    errors = []
    for seed in range(8):
        generator = np.random.default_rng(seed)
        x = pd.DataFrame(generator.normal(size=(5000, 6)), columns=list("abcdef"))
        x["owner"] = pd.Categorical(np.where(generator.random(len(x)) < generator.uniform(0.3, 0.7), "yes", "no"))
        y = generator.logistic(size=len(x)) < 2 * x.a + x.b - x.c + 0.5 * (x.owner == "yes")
        fitted = LGBMClassifier(n_estimators=40, n_jobs=1, verbose=-1).fit(x, y)
        numbers = stored_in(fitted, list(x), len(x), Focus({}, ["owner"])).numbers
        found = {place.attribute: number for place, number in numbers.items() if place.entry == "owner=yes"}
        truth = (x.owner == "yes").mean()
        errors.append({name: abs(number - truth) for name, number in found.items() if "share" in name})
    means = pd.DataFrame(errors).mean()
    assert means["share in all trees together"] < min(0.002, means["share"]), means
    assert means[["lower bound on the share", "upper bound on the share"]].min() > 0.01, means
