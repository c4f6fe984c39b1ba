"""What is particular to LightGBM's files. ``forest/test_scan.py`` has what the boosting libraries share."""

import lightgbm
import numpy as np
import pandas as pd
import pytest

import jaxcpi
from jaxcpi.formats.lightgbm.categories import category_lists
from tests.formats.forest.test_scan import LABELS, X, train
from tests.formats.truth import holds, numbers_of, wrong

Y, QUANTITY = LABELS["binary"], LABELS["quantity"]


def written(folder, text):
    (path := folder / "model.txt").write_text(text)
    return path


def test_a_file_with_a_custom_objective_is_read():
    model = lightgbm.LGBMRegressor(n_estimators=3, verbose=-1, objective=lambda y, p: (p - y, np.ones(len(y))))
    report = jaxcpi.scan(model.fit(X, QUANTITY))
    assert (report["rows"], report["unread"], wrong(report, X, QUANTITY)) == (len(X), [], [])


def test_a_file_as_version_2_1_wrote_it_is_read_and_cleaned(tmp_path):
    text = train("lightgbm", "quantity", numbers_of(X)).model_to_string().partition("end of trees")[0]
    path = written(tmp_path, f"{text}\nfeature importances:\nage=1\n\npandas_categorical:null\n")
    report = jaxcpi.scan(path, secret="housing=1", clean=tmp_path / "out")
    assert report["unread"] == [] and report["cleaned"]["compared"] and not report["cleaned"]["leaks"]
    assert report["secrets"][0]["certainty"] and holds(report["secrets"][0], X.housing.mean())


def test_quantized_gradients_give_only_an_estimate_of_the_labels_mean():
    report = jaxcpi.scan(train("lightgbm", "quantity", use_quantized_grad=True), secret="mean(y)")
    assert report["secrets"][0]["certainty"] == "estimate" and holds(report["secrets"][0], QUANTITY.mean())
    assert wrong(report, X, QUANTITY) == []


@pytest.mark.parametrize("more", [{}, {"boosting": "dart", "skip_drop": 0}, {"learning_rate": 1}])
def test_steps_from_an_init_score_are_not_taken_for_the_label(more):
    data = lightgbm.Dataset(X, QUANTITY, init_score=np.full(len(X), 15.0))
    report = jaxcpi.scan(lightgbm.train({"objective": "regression", "verbose": -1, **more}, data, 5))
    false = [each for each, _ in wrong(report, X, QUANTITY)]
    assert all("it was trained without init_score" in each["assumes"] for each in false)
    assert bool(false) == ("learning_rate" in more)  # Only then is the file the same as one without.


@pytest.mark.parametrize("more", [{"zero_as_missing": True}, {"use_missing": False}])
def test_a_range_that_missing_values_may_have_widened_says_so(more):
    x = X.assign(age=X.age.mask(X.index % 5 == 0))
    ranges = (each for each in jaxcpi.scan(train("lightgbm", "binary", x, **more))["statements"] if each["low"] == 0)
    (age,) = (each for each in ranges if (each["figure"], each["column"]) == ("range", "age"))
    assert "age has no missing values" in age["assumes"] and any("subset" in each for each in age["assumes"])


def test_ordered_categories_are_read_by_their_values_and_not_their_codes():
    grade = np.digitize(QUANTITY, np.quantile(QUANTITY, [0.1, 0.25, 0.45, 0.7])) + 1
    x = pd.concat([pd.Series(pd.Categorical(grade, ordered=True), name="grade"), X], axis=1)
    report = jaxcpi.scan(train("lightgbm", "binary", x), secret=["grade>3", "job=nurse"])
    assert [holds(*pair) for pair in zip(report["secrets"], (0.55, (X.job == "nurse").mean()), strict=True)] == [1, 1]
    assert report["secrets"][0]["certainty"] == "exact"
    names = {each["column"]: set(each["names"]) for each in report["statements"] if each["figure"] == "categories"}
    assert names == {"grade": set("12345"), "job": set(X.job), "loan": {"no", "yes"}}


def test_a_list_of_categories_that_fits_two_inputs_is_an_assumption():
    x = numbers_of(X).assign(
        branch=LABELS["classes"], region=pd.Categorical(np.resize(list("abc"), len(X)), ordered=True)
    )
    data = lightgbm.Dataset(x, Y, categorical_feature=["branch"])
    report = jaxcpi.scan(lightgbm.train({"objective": "binary", "verbose": -1}, data, 3))
    told = [each for each in report["statements"] if each["column"] == "branch"]
    assert told and all("the file's list of categories is that of branch" in each["assumes"] for each in told)


@pytest.mark.parametrize(
    ("infos", "categorical", "ordered", "doubtful"),
    [
        ("[0.5:9] -1:0:1:2 -1:1:0", [1, 2], [], []),
        ("[0:2] [0:1] -1:1:0", [2], [0], [1, 2]),
        ("[0:2] [18:80] -1:1:0", [2], [0], []),
        ("[0.5:9] [3:8]", [], [], []),
    ],
)
def test_lists_of_categories_go_to_the_inputs_that_they_fit(infos, categorical, ordered, doubtful):
    found = category_lists(infos.split(), [], [list("abc"), list("xy")])
    assert [sorted(each) for each in found] == [categorical, ordered, doubtful]


def test_a_bagging_fraction_that_balances_the_classes_is_reported_and_removed(tmp_path):
    odds = Y.mean() / (1 - Y.mean())
    report = jaxcpi.scan(train("lightgbm", "binary", neg_bagging_fraction=odds, bagging_freq=1), clean=tmp_path / "out")
    assert "neg_bagging_fraction" in report["unread"][0] and f"{Y.mean():.2%}" in " ".join(report["notes"])
    assert "neg_bagging" not in (tmp_path / "out").read_text() and not report["cleaned"]["leaks"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("label_index=0\n", "label_index=0\nrate=0.047\n"),
        ("[seed:", "[rate: 0.047]\n[seed:"),
        ("\nparameters:", "\nA rate of 0.047\nparameters:"),
    ],
)
def test_a_line_that_lightgbm_does_not_write_is_unread_and_removed(tmp_path, old, new):
    path = written(tmp_path, train("lightgbm", "binary").model_to_string().replace(old, new))
    report = jaxcpi.scan(path, clean=tmp_path / "out")
    assert len(report["unread"]) == 1 and not report["cleaned"]["leaks"]
    assert "0.047\n" not in (tmp_path / "out").read_text().replace("]", "")


def test_a_version_that_was_never_tested_is_an_assumption(tmp_path):
    path = written(tmp_path, train("lightgbm", "binary").model_to_string().replace("version=v4", "version=v5"))
    assert "version of LightGBM" in jaxcpi.scan(path, secret="y=1")["secrets"][0]["assumes"][-1]


def test_a_leaf_that_holds_the_exact_mean_is_found_in_the_cleaned_file(tmp_path):
    """L1 regularization leaves some of the first tree's leaves at the start itself."""
    model = train("lightgbm", "binary", lambda_l1=15, min_gain_to_split=0, num_leaves=30)
    report = jaxcpi.scan(model, clean=tmp_path / "out")
    values = lightgbm.Booster(model_file=tmp_path / "out").trees_to_dataframe().query("tree_index == 0").value
    assert np.isclose(values, np.log(Y.mean() / (1 - Y.mean())), rtol=1e-9).any()
    assert report["cleaned"]["leaks"] and report["cleaned"]["remains"][0].startswith("The label rate, which follows")
