"""Where the label's rate is secret, the shared model is calibrated to a public prior, inside each of its files."""

import re

import flax.linen as nn
import joblib
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from catboost import CatBoostClassifier
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier

import jaxcpi
from jaxcpi.api.model import Model
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.synthetic import credit_book
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.share.folder import write_share
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.protect.calibration import calibrate, prior_warnings, priors_for
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings

NUMBERS = ["age", "income", "score", "debt_ratio", "card_use"]
BOOK = credit_book(np.random.default_rng(0), 16_000)[[*NUMBERS, "default"]]
FRESH = credit_book(np.random.default_rng(1), 30_000)[[*NUMBERS, "default"]]
DEFAULT = Question(secrets=("default=1",), label="default", between=((0.03, 0.08),))
TREES = {"n_estimators": 40, "max_depth": 3, "learning_rate": 0.15}


def calibrated(table, question, prior=(), **settings):
    dataset = load_dataset(table, question, None)
    plan = plan_of(dataset, StudySettings(seed=0, **settings))
    release, training = train_shared(plan, plan.build(Runtime(), choose("equalize")))
    moved, shift = calibrate(plan.trainer, training, release, priors_for(dataset, prior))
    return Model(release), Model(moved), shift, dataset


def mean_at(probabilities, rate):
    """The mean prediction on fresh rows that default at this rate."""
    bad = FRESH["default"] == 1
    return rate * probabilities[bad].mean() + (1 - rate) * probabilities[~bad].mean()


class OneLogit(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(1)(nn.tanh(nn.Dense(2)(x)))


KINDS = {
    "lightgbm": {"estimator": lightgbm.LGBMClassifier(verbose=-1, **TREES)},
    "xgboost": {"estimator": xgboost.XGBClassifier(**TREES)},
    "catboost": {"estimator": CatBoostClassifier(verbose=0, **TREES)},
    "logistic": {"estimator": "logistic"},
    "histograms": {"estimator": HistGradientBoostingClassifier(max_iter=40, max_depth=3)},
    "forest": {"estimator": RandomForestClassifier(10, min_samples_leaf=50)},
    "network": {"hidden": (8,), "epochs": 3, "learning_rate": 0.01},
    "own network": {"model": OneLogit(), "epochs": 3, "learning_rate": 0.01},
}


def served(folder):
    """The probability of default from each file of a share, loaded by its own library."""
    x = FRESH[NUMBERS]
    if (folder / "model.txt").exists():
        yield lightgbm.Booster(model_file=folder / "model.txt").predict(x)
    if (folder / "model.json").exists():
        yield xgboost.Booster(model_file=folder / "model.json").inplace_predict(x)
    if (folder / "model.cbm").exists():
        yield CatBoostClassifier().load_model(str(folder / "model.cbm")).predict_proba(x)[:, 1]
    if (folder / "model.joblib").exists():
        yield joblib.load(folder / "model.joblib").predict_proba(x)[:, 1]
    if (folder / "model.onnx").exists():
        yield jaxcpi.predict(folder, FRESH)[:, 1]


@pytest.mark.parametrize("kind", KINDS)
def test_the_mean_prediction_at_the_prior_is_the_prior_in_every_file(kind, tmp_path):
    plain, model, shift, dataset = calibrated(BOOK, DEFAULT, **KINDS[kind])
    assert shift.applied and not shift.class_weighted
    assert mean_at(plain.predict_proba(FRESH)[:, 1], 0.055) < 0.8 * 0.055
    probabilities = model.predict_proba(FRESH)[:, 1]
    assert mean_at(probabilities, 0.055) == pytest.approx(0.055, rel=0.1)
    files = write_share(tmp_path / "share", model._release, dataset, {}, None).files
    assert "model.onnx" in files or kind == "own network"
    for each in served(tmp_path / "share"):
        assert np.isclose(each, probabilities, atol=1e-4).mean() > 0.995


@pytest.mark.parametrize("weights", [{"class_weight": "balanced"}, {"scale_pos_weight": 4}])
def test_a_class_weighted_model_keeps_the_scale_that_it_has_at_the_prior(weights):
    estimator = lightgbm.LGBMClassifier(verbose=-1, **TREES, **weights)
    _, model, shift, _ = calibrated(BOOK, DEFAULT, ["7%"], estimator=estimator)
    good, bad = (BOOK[BOOK["default"] == value] for value in (0, 1))
    at_prior = pd.concat([bad, good[: round(len(bad) * 93 / 7)]])
    owners = estimator.fit(at_prior[NUMBERS], at_prior["default"]).predict_proba(FRESH[NUMBERS])[:, 1]
    assert shift.class_weighted and owners.mean() > 0.14
    assert model.predict_proba(FRESH)[:, 1].mean() == pytest.approx(owners.mean(), rel=0.1)


@pytest.mark.parametrize("estimator", [KINDS[kind]["estimator"] for kind in ("lightgbm", "xgboost", "logistic")])
def test_of_several_classes_only_the_secrets_share_moves(estimator):
    def graded(book):
        return book.assign(default=np.where(book["default"] == 1, "bad", np.where(book.card_use > 0.5, "fair", "good")))

    question = Question(secrets=("default=bad",), label="default", between=((0.03, 0.08),))
    plain, model, _, _ = calibrated(graded(BOOK), question, estimator=estimator)
    before, after = (each.predict_proba(FRESH) for each in (plain, model))
    assert mean_at(after[:, 0], 0.055) == pytest.approx(0.055, rel=0.1)
    np.testing.assert_allclose(
        after[:, 1] / after[:, 1:].sum(axis=1), before[:, 1] / before[:, 1:].sum(axis=1), atol=0.02
    )


@pytest.mark.parametrize("objective", ["regression", "poisson"])
def test_a_regression_predicts_the_prior_on_rows_that_have_that_mean(objective):
    question = Question(secrets=("mean(score)",), label="score", between=((635, 670),))
    estimator = lightgbm.LGBMRegressor(objective=objective, verbose=-1, **TREES)
    plain, model, shift, _ = calibrated(BOOK, question, [665], estimator=estimator)
    weights = np.exp((FRESH.score - 650) * (665 - FRESH.score.mean()) / FRESH.score.var())
    assert shift.log_link == (objective == "poisson")
    assert np.average(plain.predict(FRESH), weights=weights) < 657
    assert np.average(model.predict(FRESH), weights=weights) == pytest.approx(665, abs=1.5)


def test_the_shift_does_not_depend_on_the_rows_that_were_not_selected():
    dataset = load_dataset(BOOK, DEFAULT, None)
    plan = plan_of(dataset, StudySettings(seed=0, estimator="logistic"))
    release, training = train_shared(plan, plan.build(Runtime(), choose("equalize")))
    priors, others = priors_for(dataset, ()), np.setdiff1d(np.arange(len(BOOK)), training.index)
    first = calibrate(plan.trainer, training, release, priors)[0].fitted.intercept_
    dataset.y[others], dataset.groups[0].cells[others] = 1, True
    assert calibrate(plan.trainer, training, release, priors)[0].fitted.intercept_ == first


def test_a_prior_that_is_near_the_truth_gets_a_warning():
    dataset = load_dataset(BOOK, DEFAULT, None)
    assert "very near" in prior_warnings(priors_for(dataset, [round(BOOK["default"].mean(), 3)]))[0]
    assert prior_warnings(priors_for(dataset, ["7%"])) == prior_warnings(priors_for(dataset, ())) == []


@pytest.mark.parametrize(
    ("secret", "prior", "message"),
    [
        ("default=1", [BOOK["default"].mean() + 1e-6], "is the true value"),
        ("default=1", ["20%"], "not inside the band"),
        ("default=1", ["low"], "not a rate"),
        ("default=1", [0.04, 0.05], "once for each"),
        ("age<22", [0.05], "label's own rate"),
    ],
)
def test_a_senseless_prior_gets_a_message(secret, prior, message):
    dataset = load_dataset(BOOK, Question(secrets=(secret,), label="default", between=((0.03, 0.08),)), None)
    with pytest.raises(jaxcpi.InputError, match=re.escape(message)):
        priors_for(dataset, prior)
