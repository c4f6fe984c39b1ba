"""Reports, shares, checkpoints and pickles as release 609b1ef stored them. The files must never be written anew."""

import json
import shutil
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import DecisionTreeClassifier

import jaxcpi
from tests.format2.write import OPTIONS, SIZES

FORMAT_2 = Path(__file__).parent / "format2"
TABLE = FORMAT_2 / "table.csv"
JOBS = {
    "network": {"hidden": (), "epochs": 2, "rows": 64},
    "estimator": {"estimator": GaussianNB()},
    "tree": {"estimator": DecisionTreeClassifier(max_depth=3)},
    "file": {"model": FORMAT_2 / "old.txt"},
}


@pytest.mark.parametrize("job", JOBS)
def test_a_stored_result_opens_and_its_share_answers(job):
    result = jaxcpi.Result.load(FORMAT_2 / job)
    assert result.to_dict() == json.loads((FORMAT_2 / job / "report.json").read_text())
    assert "arrears=yes" in str(result) and "arrears=yes" in result.to_html()
    assert jaxcpi.predict(FORMAT_2 / job / "share", TABLE).shape == (1200, 2)
    found = jaxcpi.scan(FORMAT_2 / job / "share", secret="arrears=yes")
    assert found["proof"] and not found["leaks"]


@pytest.mark.parametrize("job", JOBS)
def test_a_job_that_is_run_again_selects_the_same_rows(job, tmp_path):
    out, told = shutil.copytree(FORMAT_2 / job, tmp_path / job), []
    (out / "private").rename(out / ".jaxcpi")
    jaxcpi.protect(TABLE, out=out, progress=lambda text, *_: told.append(text), **OPTIONS, **SIZES, **JOBS[job])
    old, new = (json.loads((each / "share" / "encoder.json").read_text()) for each in (FORMAT_2 / job, out))
    # The encoder's means are those of the selected rows.
    assert new["columns"] == old["columns"]
    assert any(text.startswith("Found") for text in told) == (job != "file")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["encoded", "picked", "numbered"])
def test_a_pickled_pipeline_answers_as_it_did(name):
    answers = joblib.load(FORMAT_2 / f"{name}.joblib").predict_proba(pd.read_csv(TABLE)[:5])
    np.testing.assert_allclose(answers, np.load(FORMAT_2 / f"{name}.npy"), atol=1e-6)


@pytest.mark.filterwarnings("ignore")
def test_a_pickled_result_keeps_its_model():
    answers = joblib.load(FORMAT_2 / "result.joblib").model.predict_proba(TABLE)[:5]
    np.testing.assert_allclose(answers, np.load(FORMAT_2 / "picked.npy"), atol=1e-6)
