"""What is particular to CatBoost's files. ``forest/test_scan.py`` has what the boosting libraries share."""

import catboost
import numpy as np
import pytest

import jaxcpi
from tests.formats.forest.test_scan import LABELS, X, saved, train
from tests.formats.truth import holds, numbers_of, width

NUMBERS, QUANTITY = numbers_of(X), LABELS["quantity"]


@pytest.mark.parametrize(("seed", "form"), [(0, "cbm"), (1, "cbm"), (2, "json")])
def test_no_empty_leaf_of_a_cleaned_file_holds_the_labels_mean(tmp_path, seed, form):
    model = train("catboost", "quantity", NUMBERS, rounds=20, depth=6, random_seed=seed)
    assert (model.get_leaf_values()[:64] == 0).sum() > 1
    report = jaxcpi.scan(saved(model, tmp_path, form), clean=tmp_path / "out")
    cleaned = catboost.CatBoost().load_model(str(tmp_path / "out"), form)
    assert not report["cleaned"]["leaks"] and not np.any(cleaned.get_scale_and_bias()[1])
    repeated = []
    for leaves in np.split(cleaned.get_leaf_values(), np.cumsum(cleaned.get_tree_leaf_counts())[:-1]):
        values, counts = np.unique(leaves, return_counts=True)
        repeated.append(values[counts.argmax()] if counts.max() > 1 else 0)
        assert not np.isclose(leaves, QUANTITY.mean(), rtol=1e-6).any()
    assert abs(sum(repeated) - QUANTITY.mean()) > 1
    fresh = np.random.default_rng(0).normal(NUMBERS.mean(), NUMBERS.std(), (2000, 4))
    np.testing.assert_allclose(cleaned.predict(fresh), model.predict(fresh), rtol=1e-12)


@pytest.mark.parametrize(
    "more",
    [
        {"monotone_constraints": [1, 0, 0, 0]},
        {"langevin": True},
        {"posterior_sampling": True},
        {"model_shrink_rate": 0.05},
    ],
)
def test_a_bias_that_shrank_with_the_model_is_scaled_back(tmp_path, more):
    model = train("catboost", "quantity", NUMBERS, rounds=60, learning_rate=0.1, **more)
    report = jaxcpi.scan(model, secret="mean(y)", clean=tmp_path / "out")
    (told,) = report["secrets"]
    assert told["certainty"] == "estimate" and holds(told, QUANTITY.mean()) and width(told) < 0.01
    # Posterior sampling stores the number of rows as a setting.
    assert not report["cleaned"]["leaks"] and b'temperature":2000' not in (tmp_path / "out").read_bytes()


def test_a_bias_that_was_set_after_training_does_not_move_the_labels_rate():
    (model := train("catboost", "binary", NUMBERS)).set_scale_and_bias(1, [-2.345])
    report = jaxcpi.scan(model, secret="y=1")
    assert holds(report["secrets"][0], LABELS["binary"].mean()) and "bias" in report["unread"][0]


def test_the_owners_metadata_is_unread_and_removed(tmp_path):
    (model := train("catboost", "binary", NUMBERS)).get_metadata()["note"] = "4.7% default"
    report = jaxcpi.scan(model, clean=tmp_path / "out")
    assert report["unread"] == ["the metadata 'note'"] and b"4.7%" not in (tmp_path / "out").read_bytes()


def test_a_model_without_any_split_is_not_called_damaged():
    model = train("catboost", "classes", NUMBERS, rounds=2, grow_policy="Depthwise", min_data_in_leaf=10**6)
    assert jaxcpi.scan(model)["rows"] == len(X)
