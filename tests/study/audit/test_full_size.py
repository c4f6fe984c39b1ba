"""The verdict for the table's real size, and the model and its cost at that size."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier
from sklearn.metrics import roc_auc_score

import jaxcpi
from jaxcpi.data.synthetic import loan_book
from jaxcpi.study.session import settings
from jaxcpi.study.session.time_estimate import announcing
from jaxcpi.trainers.sizes import ESTIMATOR, Sizes

ASKED = {"label": "accepts", "secret": "arrears=yes", "seed": 0}
FEW = {"shadows": 16, "selection": 16, "victims": 16, "quick": True}


def small_trees():
    return LGBMClassifier(n_estimators=15, num_leaves=8, learning_rate=0.3, verbose=-1)


def words(result):
    return " ".join(str(result).split())


def test_the_shared_model_has_all_rows_that_the_proof_allows_and_its_cost_is_true(loans):
    fresh = loan_book(np.random.default_rng(5), 40_000, effect=2.0)
    result = jaxcpi.protect(loans, **ASKED, estimator=small_trees(), **FEW)
    model = result.to_dict()["model"]
    assert model["rows"] == 7200 and model["unprotected"].keys() == {*model["utility"], "calibration"}
    x, y = (frame.astype(dict.fromkeys(frame.select_dtypes("str"), "category")) for frame in (loans, fresh))
    own = small_trees().set_params(n_jobs=1).fit(x.drop(columns="accepts"), x["accepts"])
    scores = own.predict_proba(y.drop(columns="accepts"))[:, 1], result.model.predict_proba(fresh)[:, 1]
    real = np.subtract(*(roc_auc_score(fresh["accepts"] == "yes", each) for each in scores))
    cost = model["cost"][0]
    assert abs(real) < 0.01 and abs(real - cost["value"]) < 0.005 and cost["interval"][0] < cost["interval"][1]
    assert [each["group"] for each in model["cost"]] == ["all rows", "arrears=yes", "not arrears=yes"]
    assert "for the same model on all the rows" in words(result) and "7,200 of the table's 12,000" in words(result)


@pytest.mark.parametrize("inside", [900, 1500, 2100])
def test_the_shared_rows_are_the_same_in_number_also_at_the_edge_of_the_band(loans, inside):
    yes, no = (loans[loans["arrears"] == value] for value in ("yes", "no"))
    frame = pd.concat([yes[:inside], no[: 3000 - inside]])

    def fit(rows, seed):
        from sklearn.dummy import DummyClassifier

        model = DummyClassifier().fit(rows[["age"]], rows["accepts"])
        model.counts_ = rows["arrears"].value_counts().to_dict()
        return model

    result = jaxcpi.protect(frame, **ASKED, between=(0.3, 0.7), train=fit, **FEW)
    assert result.estimator.counts_ == {"yes": 900, "no": 900}
    assert "Warning: the protected model does not beat always giving the most common answer" in words(result)


@pytest.mark.slow
def test_a_defense_without_a_proof_is_shared_at_the_audited_size_and_pays_for_that(loans):
    result = jaxcpi.protect(loans, **ASKED, estimator=small_trees(), defense="resample", rows=100, **FEW)
    model = result.to_dict()["model"]
    assert model["rows"] <= 100 and model["cost"][0]["value"] > 0.04


def planted(rows, seed):
    """It stores the share of arrears, under noise that falls with the square of the rows."""
    from sklearn.dummy import DummyClassifier

    model, noise = DummyClassifier().fit([[0], [0]], ["no", "yes"]), np.random.default_rng(seed).normal()
    model.score_ = (rows["arrears"] == "yes").mean() + noise * 0.1 * (6000 / len(rows)) ** 2
    return model


@pytest.fixture
def small_start(monkeypatch):
    small = ESTIMATOR._replace(usual=Sizes(rows=500, epochs=1, models=96))
    sizes = settings.StudySettings.sizes
    monkeypatch.setattr(settings.StudySettings, "sizes", lambda self, preset, rows: sizes(self, small, rows))


@pytest.mark.slow
def test_a_leak_that_shows_only_at_the_real_size_is_found(loans, small_start):
    told = []
    result = jaxcpi.audit(loans[:8000], **ASKED, train=planted, progress=lambda stage, *_: told.append(stage))
    sizes = result.to_dict()["sizes"]
    assert result.verdict == "leaks" and [each["rows"] for each in sizes] == [500, 2000, 8000]
    assert "a model trained on 8,000 rows" in words(result) and "At 2,000 rows the leak did not show" in words(result)
    assert "by the size of the model" in result.to_html() and any("Trying 8,000 will take" in line for line in told)


def test_silence_at_a_size_that_the_user_chose_speaks_for_that_size_alone(loans):
    result = jaxcpi.audit(loans, **ASKED, train=planted, rows=200, victims=600, shadows=64, selection=64)
    assert result.verdict == "no-leak-found" and "a model trained on 200 rows" in words(result)
    assert "--rows all" in words(result) and "No action is needed" not in words(result)


def test_rows_all_is_the_size_of_the_table(loans):
    assert jaxcpi.audit(loans[:1500], **ASKED, train=planted, rows="all", **FEW).to_dict()["settings"]["rows"] == 1500


def test_a_long_stage_says_once_how_long_it_will_take(monkeypatch):
    clock, told = iter(range(0, 10_000, 10)), []
    monkeypatch.setattr(
        "jaxcpi.study.session.time_estimate.time", type("Clock", (), {"monotonic": lambda: next(clock)})
    )
    tell = announcing(lambda stage, done, total: told.append(stage) if not total else None)
    for done in range(100):
        tell("Fitting", done, 100)
    assert len(told) == 1 and told[0].startswith("Fitting will take about")
