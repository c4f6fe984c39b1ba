"""What is particular to XGBoost's files. ``forest/test_scan.py`` has what the boosting libraries share."""

import json

import numpy as np
import pandas as pd
import pytest
import xgboost

import jaxcpi
from tests.formats.forest.test_scan import LABELS, X, answers, saved, train
from tests.formats.truth import RATE, holds, numbers_of, wrong

Y = LABELS["binary"]
VERSION = tuple(map(int, xgboost.__version__.split(".")[:2]))


def base_score(path):
    return float(json.loads(path.read_text())["learner"]["learner_model_param"]["base_score"].strip("[]"))


@pytest.mark.parametrize(
    ("objective", "certainty"),
    [
        ("binary:logitraw", "exact"),
        ("binary:hinge", "exact"),
        ("reg:pseudohubererror", None),
        ("reg:squaredlogerror", None),
    ],
)
def test_any_fitted_base_score_is_stated_or_unread_and_is_removed(tmp_path, objective, certainty):
    path = saved(train("xgboost", "binary", objective=objective), tmp_path, "json")
    report = jaxcpi.scan(path, secret="label=1", clean=(out := tmp_path / "out.json"))
    assert report["leaks"] and report["secrets"][0]["certainty"] == certainty and holds(report["secrets"][0], Y.mean())
    assert bool(report["unread"]) == (certainty is None)
    assert base_score(out) == 0 and report["cleaned"]["compared"] and not report["cleaned"]["leaks"]


def test_the_base_score_is_the_plain_rate_under_a_base_margin():
    data = xgboost.DMatrix(numbers_of(X), Y, base_margin=np.random.default_rng(0).normal(-2, 0.3, len(X)))
    (told,) = jaxcpi.scan(xgboost.train({"objective": "binary:logistic"}, data, 3), secret="y=1")["secrets"]
    assert told["certainty"] == "exact" and holds(told, Y.mean())


def test_a_weighted_rate_does_not_pass_for_no_rate():
    report = jaxcpi.scan(train("xgboost", "binary", weight=np.linspace(0.5, 1.5, len(X))), secret="y=1")
    assert report["secrets"][0]["certainty"] is None and report["leaks"] and "weights" in report["unread"][0]


@pytest.mark.parametrize(("base", "unread"), [(0.25, 0), (float(Y.mean()), 1)])
def test_a_base_score_that_was_computed_by_hand_is_unread(base, unread):
    assert len(jaxcpi.scan(train("xgboost", "binary", base_score=base))["unread"]) == unread


@pytest.mark.parametrize("kind", ["poisson", "two labels", "quantile"])
def test_counts_are_found_wherever_all_rows_have_the_same_hessian(kind):
    count = np.random.default_rng(0).poisson(np.exp(2 * X.housing))
    more, y = {
        "poisson": ({"objective": "count:poisson"}, count),
        "two labels": ({}, np.c_[count, LABELS["quantity"]]),
        "quantile": ({"objective": "reg:quantileerror", "quantile_alpha": 0.5}, count),
    }[kind]
    report = jaxcpi.scan(train("xgboost", "quantity", y=y, **more), secret="housing=1")
    if kind == "quantile" and VERSION >= (3, 4):  # It weighs rows by their residuals.
        assert (report["rows"], report["secrets"][0]["certainty"]) == (None, "estimate")
    else:
        assert (report["rows"], report["secrets"][0]["low"], report["secrets"][0]["high"]) == (len(X), RATE, RATE)


@pytest.mark.filterwarnings("ignore:.*dart")
def test_a_cleaned_dart_model_predicts_the_same(tmp_path):
    path = saved(train("xgboost", "quantity", rounds=20, booster="dart", rate_drop=0.3, skip_drop=0), tmp_path, "json")
    report = jaxcpi.scan(path, clean=(out := tmp_path / "out.json"))
    assert not report["cleaned"]["leaks"]
    np.testing.assert_allclose(answers("xgboost", out, X), answers("xgboost", path, X), rtol=1e-5)


def test_categories_with_accents_keep_their_names():
    city = np.array(["Genève", "Lyon", "Zürich", "Öre"])[np.where(Y, 1, X.age % 4)]
    report = jaxcpi.scan(train("xgboost", "binary", X.assign(city=pd.Categorical(city))), secret="city=Lyon")
    (names,) = (each["names"] for each in report["statements"] if each["column"] == "city" and "names" in each)
    assert names[:3] == ["Genève", "Lyon", "Zürich"] and holds(report["secrets"][0], (city == "Lyon").mean())
    assert (names[3] == "Öre") == (VERSION >= (3, 4))  # Earlier versions cut the last name off.


@pytest.mark.parametrize("gaps", [0, 0.25])
def test_estimates_hold_for_many_categories_with_and_without_missing_values(gaps):
    random, x, score = np.random.default_rng(7), numbers_of(X), X.housing - 1.0
    for column in ("job", "school"):
        codes = random.choice(14, len(x), p=random.dirichlet(np.full(14, 0.7)))
        x, score = x.assign(**{column: pd.Categorical(codes.astype(str))}), score + random.normal(size=14)[codes]
    x, y = x.mask(random.random(x.shape) < gaps), (score + random.logistic(size=len(x)) > 0).to_numpy(int)
    report = jaxcpi.scan(train("xgboost", "binary", x, y, 40, eta=0.1, max_depth=6))
    estimates = [each for each in report["statements"] if each["certainty"] == "estimate"]
    assert len(estimates) > 15 and len(wrong(report, x, y)) <= 0.05 * len(estimates)


def test_unknown_attributes_and_fields_are_unread(tmp_path):
    (model := train("xgboost", "binary")).set_attr(note="4.7% default")
    stored = json.loads(model.save_raw("json"))
    stored["learner"]["extra"], stored["version"] = [0.047], [9, 0, 0]
    (path := tmp_path / "model.json").write_text(json.dumps(stored))
    report = jaxcpi.scan(path, secret="y=1")
    assert report["unread"] == ["the field 'extra'", "the attribute 'note'"]
    assert "version of XGBoost" in report["secrets"][0]["assumes"][-1]
