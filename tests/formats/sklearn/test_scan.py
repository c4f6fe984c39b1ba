"""Weights, resampling and bins in scikit-learn's estimators."""

import numpy as np
import pytest
import skops.io
from lightgbm import LGBMClassifier
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, MinMaxScaler, QuantileTransformer, StandardScaler
from sklearn.utils.class_weight import compute_sample_weight

import jaxcpi
from tests.formats.truth import holds, numbers_of, table, width, wrong

FRAME, LABELS = table()
X, Y = numbers_of(FRAME).assign(savings=np.random.default_rng(0).lognormal(8, 1, len(FRAME))), LABELS["binary"]


@pytest.mark.parametrize("estimator", [StandardScaler(), GaussianNB()])
def test_statistics_that_weights_can_move_carry_that_assumption(estimator):
    report = jaxcpi.scan(estimator.fit(X, Y, sample_weight=compute_sample_weight("balanced", Y)))
    false = wrong(report, X, Y)
    assert false and all("all rows weigh the same" in each["assumes"] for each, _ in false)


@pytest.mark.parametrize("weights", ["balanced", "balanced_subsample"])
def test_a_forest_with_class_weights_states_nothing_wrong_and_fails_for_the_label(weights):
    forest = RandomForestClassifier(8, max_depth=3, class_weight=weights, random_state=0).fit(X, Y)
    report = jaxcpi.scan(forest, secret="y=1")
    assert wrong(report, X, Y) == [] and report["leaks"]


def test_a_step_that_counts_other_rows_than_the_one_before_gives_no_hard_statement():
    scaler, rows = StandardScaler().fit(X), np.r_[np.arange(len(X)), np.flatnonzero(Y)]
    trees = LGBMClassifier(n_estimators=3, verbose=-1).fit(scaler.transform(X)[rows], Y[rows])
    report = jaxcpi.scan(make_pipeline(scaler, trees))
    false = wrong(report, X, Y)
    assert report["rows"] == len(X) and false
    assert all(each["certainty"] == "estimate" and "resampled" in each["assumes"][-1] for each, _ in false)


def test_the_quantiles_of_histogram_boosting_are_stated_and_removed(tmp_path):
    model = HistGradientBoostingClassifier(max_iter=3, max_depth=2).fit(X, Y)
    skops.io.dump(model, path := tmp_path / "model.skops")
    report = jaxcpi.scan(path, secret=["savings>5000", "mean(savings)"], clean=(out := tmp_path / "out"))
    share, mean = report["secrets"]
    assert holds(share, (X.savings > 5000).mean()) and width(share) < 0.03 and holds(mean, X.savings.mean())
    cleaned = skops.io.load(out, trusted=skops.io.get_untrusted_types(file=out))
    assert not any(map(len, cleaned._bin_mapper.bin_thresholds_)) and not report["cleaned"]["leaks"]
    assert (cleaned.predict_proba(X) == pytest.approx(model.predict_proba(X))) and report["cleaned"]["compared"]


def test_a_quantile_transformer_states_the_share_of_any_range():
    secrets = {"housing=1": X.housing == 1, "debt=0": X.debt == 0, "debt>0": X.debt > 0, "income<0.5": X.income < 0.5}
    report = jaxcpi.scan(QuantileTransformer().fit(X), secret=list(secrets))
    for told, inside in zip(report["secrets"], secrets.values(), strict=True):
        assert holds(told, inside.mean()) and width(told) < 0.06, told


def test_a_share_that_is_stated_of_a_transformed_column_does_not_pass_as_unstated(tmp_path):
    for first in (MinMaxScaler(), FunctionTransformer(np.square)):
        skops.io.dump(model := make_pipeline(first, StandardScaler(), LogisticRegression()).fit(X, Y), tmp_path / "m")
        for report in (jaxcpi.scan(each, secret="housing=1") for each in (model, tmp_path / "m")):
            assert report["secrets"][0]["certainty"] is None and report["leaks"] and wrong(report, X, Y) == []
            assert "does not state" not in str(report)
