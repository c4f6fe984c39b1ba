"""Estimators, Flax modules and trained ONNX files, audited and protected."""

import json

import flax.linen as nn
import numpy as np
import pytest
import skl2onnx
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxcpi
from jaxcpi.cli.main import main


@pytest.fixture
def options(tiny):
    return {name: value for name, value in tiny.items() if name != "hidden"}


@pytest.mark.slow
def test_boosting_leaks_and_comes_back_fitted_on_equalized_rows(loans, options, tmp_path):
    given = HistGradientBoostingClassifier(max_iter=6, max_depth=4, learning_rate=0.4)
    result = jaxcpi.protect(loans, estimator=given, out=tmp_path, **options)
    report, rows = result.to_dict(), loans.drop(columns="accepts")[:2000]
    assert (report["undefended"]["verdict"], report["passes"], report["defense"]) == ("leaks", True, "equalize")
    assert report["settings"]["access"] == "weights" and not hasattr(given, "classes_")
    assert roc_auc_score(loans.accepts[:2000], result.estimator.predict_proba(rows)[:, 1]) > 0.8
    assert set(result.estimator.predict(rows)) == {"no", "yes"}
    assert result.estimator[-1].random_state is None
    agree = np.isclose(jaxcpi.predict(tmp_path / "share", rows), result.model.predict_proba(rows), atol=1e-4)
    assert agree.mean() > 0.995


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimator": "forest"}, "random-forest"),
        ({"estimator": LinearRegression()}, "not a classifier"),
        ({"estimator": LogisticRegression}, "not the class"),
        ({"estimator": "logistic", "defense": "dp-sgd"}, "use equalize"),
        ({"model": LogisticRegression()}, "estimator="),
        ({"model": nn.Dense(3)}, "one logit for each of the 2"),
        ({"model": "absent.onnx"}, "absent.onnx"),
    ],
)
def test_a_model_that_cannot_be_audited_gets_its_cause(loans, options, change, message):
    stages = []
    with pytest.raises(jaxcpi.InputError, match=message):
        jaxcpi.audit(loans, **options | change, progress=lambda stage, *_: stages.append(stage))
    assert not stages


@pytest.fixture(scope="module")
def numeric(loans):
    """As a model of one matrix takes it."""
    frame = loans.assign(arrears=(loans.arrears == "yes").astype(int)).drop(columns=["channel", "region"])
    return frame.assign(income=frame.income / 1e4, savings=frame.savings / 1e4)


def exported(estimator, frame, path):
    x = frame.drop(columns="accepts").to_numpy(np.float32)
    path.write_bytes(skl2onnx.to_onnx(estimator.fit(x, frame.accepts), x[:1]).SerializeToString())
    return path


def test_a_scaler_in_a_trained_file_gives_the_rate_away(numeric, tiny_flags, tmp_path, capsys):
    path = exported(make_pipeline(StandardScaler(), LogisticRegression()), numeric, tmp_path / "model.onnx")
    numeric.to_csv(tmp_path / "rows.csv", index=False)
    flags = [flag.replace("=yes", "=1") for flag in tiny_flags if not flag.startswith("--hidden")]
    words = ["audit", str(tmp_path / "rows.csv"), *flags, f"--model={path}", "--estimator=logistic", "--fail-on-leak"]
    assert main([*words, "--defense=equalize"]) == 2 and "no --defense" in capsys.readouterr().err
    assert main([*words, f"--out={tmp_path}/out"]) == 3
    shown = " ".join(capsys.readouterr().out.split())
    assert shown.startswith("Leaks: model.onnx holds the share of rows with arrears=1 among its constants.")
    assert "assume that the model was trained as the audited ones were: logistic, on 512 rows" in shown
    (found,) = json.loads((tmp_path / "out" / "report.json").read_text())["trained"]["secrets"]
    assert found["matches"][0]["target"] == pytest.approx(found["matches"][0]["value"])
    assert not found["unusual"]
    assert "Your model&#39;s file" in (tmp_path / "out" / "report.html").read_text().replace("'", "&#39;")


def test_the_estimate_follows_the_rate_that_a_file_was_trained_at(numeric, options, tmp_path):
    def estimate(estimator, rate):
        inside, outside = (numeric[numeric.arrears == side] for side in (1, 0))
        rows = numeric.loc[[*inside.index[: round(4000 * rate)], *outside.index[: round(4000 * (1 - rate))]]]
        path = exported(estimator, rows, tmp_path / "model.onnx")
        asked = options | {"secret": "arrears=1", "between": (0.1, 0.9), "rows": 4000, "out": tmp_path / "out"}
        return jaxcpi.audit(numeric, model=path, estimator="logistic", **asked).to_dict()["trained"]["secrets"][0]

    low, high = (estimate(LogisticRegression(max_iter=2000), rate) for rate in (0.15, 0.85))
    assert (low["estimate"], high["estimate"]) == pytest.approx((0.15, 0.85), abs=0.08)
    assert low["interval"][0] < 0.15 < low["interval"][1] < high["interval"][0] < 0.85 < high["interval"][1]
    assert not (low["matches"] or low["unusual"])
    assert estimate(LogisticRegression(C=1e-5), 0.5)["unusual"]
