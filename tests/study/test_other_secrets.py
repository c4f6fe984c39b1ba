"""Audits and protection of means, of figures within a group, and of regressions."""

import json

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from skl2onnx import to_onnx
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score

import jaxcpi
from jaxcpi.cli.main import main
from jaxcpi.data.synthetic import loan_book
from jaxcpi.trainers.registry import new_estimator

SMALL = {"seed": 0, "quick": True, "rows": 512, "epochs": 8, "learning_rate": 0.01}
BOOSTED = {"seed": 0, "quick": True, "rows": 400, "shadows": 32, "selection": 16, "victims": 48}


def words(result):
    return " ".join(str(result).split())


@pytest.mark.slow
def test_a_mean_is_found_and_closed_and_told_in_its_units(loans):
    asked = {"label": "accepts", "secret": "mean(age)", "between": (41, 49)}
    result = jaxcpi.protect(loans, **asked, **BOOSTED, estimator="lightgbm")
    report = result.to_dict()
    before = report["undefended"]["leak"]
    assert report["undefended"]["verdict"] == "leaks" and report["proof"] and report["passes"]
    assert before["error_points"] < before["blind_error_points"] == pytest.approx(2, abs=0.1)
    assert "the mean of age" in words(result) and "in the units of age" in words(result)
    assert "does not cover a shift of every age" in words(result)
    page = result.to_html()
    assert "percentage points" not in page and "True mean" in page and "--secret &#39;mean(age)&#39;" in page


@pytest.mark.slow
def test_a_rate_within_a_group_is_found_and_closed(loans, tiny_flags, tmp_path, capsys):
    loans.to_csv(tmp_path / "loans.csv", index=False)
    asked = ["--secret", "accepts=yes", "--within", "age<42", "--between", "25%", "55%", "--defense", "equalize"]
    flags = [flag for flag in tiny_flags if not flag.startswith("--secret")]
    assert main(["protect", str(tmp_path / "loans.csv"), *flags, *asked, "--out", str(tmp_path / "out")]) == 0
    text, report = " ".join(capsys.readouterr().out.split()), json.loads((tmp_path / "out/report.json").read_text())
    assert report["undefended"]["verdict"] == "leaks" and report["proof"] and report["passes"]
    assert report["secrets"][0]["rate"] == pytest.approx((loans["accepts"][loans["age"] < 42] == "yes").mean())
    assert "number of rows with age<42 is public" in text and "over all rows is not" in text
    # A group of one class has no AUC, so each cost names its own measure.
    page = (tmp_path / "out/report.html").read_text()
    assert ") of accuracy</td>" in page and ") of task AUC</td>" in page


def test_within_needs_a_secret_before_it(capsys):
    assert main(["audit", "absent.csv", "--label", "y", "--within", "age<30", "--secret", "y=yes"]) == 2
    assert "--within" in capsys.readouterr().err.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind", [SMALL | {"hidden": (8,)}, BOOSTED | {"estimator": "lightgbm"}], ids=["mlp", "lightgbm"]
)
def test_a_regression_ends_in_an_onnx_model_that_runs_alone(loans, tmp_path, kind):
    frame = loans.assign(spend=0.5 * loans["income"] + 300 * loans["age"] + loans["savings"] % 977).drop(
        columns="accepts"
    )
    old, new = frame[:6000], frame[6000:]
    sizes = {"shadows": 64, "selection": 32, "victims": 96} | kind
    result = jaxcpi.protect(old, label="spend", secret="mean(spend)", between=(31_500, 34_500), out=tmp_path, **sizes)
    report = result.to_dict()
    assert report["undefended"]["verdict"] == "leaks" and report["passes"]
    assert report["model"]["cost"][0]["measure"] == "r2" and "always answering the mean" in words(result)
    assert report["utility"]["rmse"] < report["utility"]["mean_rmse"] and "RMSE" in result.to_html()

    session = onnxruntime.InferenceSession(tmp_path / "share/model.onnx")
    kinds = {"tensor(string)": object, "tensor(float)": np.float32, "tensor(double)": float}
    feed = {
        each.name: new[each.name].to_numpy(kinds[each.type]).reshape(-1, *each.shape[1:])
        for each in session.get_inputs()
    }
    predictions = session.run(["predictions"], feed)[0].ravel()
    assert r2_score(new["spend"], predictions) == pytest.approx(report["model"]["utility"]["r2"], abs=0.03)
    assert r2_score(new["spend"], predictions) > 0.85
    assert np.isclose(result.model.predict(new), predictions, rtol=1e-4).mean() > 0.99
    assert np.isclose(jaxcpi.predict(tmp_path / "share", new), predictions, rtol=1e-4).mean() > 0.99
    new.to_csv(tmp_path / "new.csv", index=False)
    assert main(["predict", *(str(tmp_path / name) for name in ("share", "new.csv")), f"--out={tmp_path}/p.csv"]) == 0
    written = pd.read_csv(tmp_path / "p.csv")
    assert list(written) == ["prediction"] and np.isclose(written["prediction"], predictions, rtol=1e-4).mean() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize(("library", "file"), [("lightgbm", "model.txt"), ("xgboost", "model.json")])
def test_scan_reads_a_labels_mean_and_from_a_protected_file_the_same_figure_at_any(tmp_path, library, file):
    asked, read = {"label": "age", "secret": "mean(age)", "between": (41, 49), "task": "regression"}, []
    for seed, mean in enumerate((42, 48)):
        frame = loan_book(np.random.default_rng(seed), 12_000)[["age", "income", "savings"]]
        frame["age"] = np.random.default_rng(seed).normal(mean, 11, len(frame)).round(1)
        own = new_estimator(library, classes=False).set_params(n_estimators=5).fit(frame.iloc[:, 1:], frame["age"])
        getattr(own, "booster_", own).save_model(old := str(tmp_path / f"{mean}-{file}"))
        jaxcpi.protect(frame, **asked, model=old, out=tmp_path / str(mean), **BOOSTED)
        before, after = (
            jaxcpi.scan(path, secret="mean(age)")["secrets"][0] for path in (old, tmp_path / str(mean) / "share" / file)
        )
        assert [before["low"], before["high"]] == pytest.approx([frame["age"].mean()] * 2, abs=0.01)
        read += [after["low"], after["high"]]
    assert read == pytest.approx([45] * 4, abs=0.3)


def test_a_fleet_of_regressions_predicts_in_the_labels_units(loans, tmp_path):
    asked = {"label": "income", "secret": "arrears=yes", "task": "regression", "rows": 2000, "seed": 0}
    jaxcpi.shadows(loans, **asked, estimator="logistic", count=3, out=tmp_path)
    found = jaxcpi.predict(tmp_path, loans)
    assert found.shape == (3, len(loans)) and found.mean(axis=1) == pytest.approx(loans["income"].mean(), rel=0.05)


@pytest.mark.slow
def test_an_onnx_regression_is_read_in_the_labels_units(loans, tmp_path):
    frame = loans[["age", "savings", "income"]].astype(np.float32)
    rows = frame.sample(2000, weights=np.exp(frame["income"] / 2e5), replace=True, random_state=0)
    x, middle = rows[["age", "savings"]].to_numpy(), frame["income"].mean()
    (tmp_path / "m.onnx").write_bytes(to_onnx(Ridge().fit(x, rows["income"]), x[:1]).SerializeToString())
    asked = {"label": "income", "secret": "mean(income)", "task": "regression", "between": (middle - 4e3, middle + 4e3)}
    report = jaxcpi.audit(frame, **asked, model=tmp_path / "m.onnx", estimator="logistic", seed=0, quick=True).to_dict()
    assert report["trained"]["secrets"][0]["estimate"] == pytest.approx(rows["income"].mean(), abs=600)


@pytest.mark.slow
def test_a_label_of_few_numbers_is_a_regression_only_on_request(loans):
    frame, asked = loans.assign(visits=loans["minutes_on_calls"] // 10), {"label": "visits", "secret": "arrears=yes"}
    sizes = SMALL | {"hidden": (8,), "shadows": 64, "selection": 32, "victims": 96, "access": "queries"}
    report = jaxcpi.audit(frame, **asked, task="regression", all_attacks=True, **sizes).to_dict()
    assert report["data"]["classes"] == [] and report["utility"]["r2"] > 0.5
    assert set(report["skipped_attacks"].values()) == {"it needs classes"}
    assert jaxcpi.inspect(frame, label="visits")["label"]["classes"] > 2
    with pytest.raises(jaxcpi.InputError, match="needs classes"):
        jaxcpi.audit(frame, **asked, task="regression", defense="noisy-label", **sizes)
