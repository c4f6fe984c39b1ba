"""optbinning holds back Protocol Buffers, so only `make test-newest` installs it.

``binning.skops`` is a ``BinningProcess`` that optbinning 1.0 fitted to this table. Running this file writes it anew.
"""

from pathlib import Path

import pytest
import skops.io
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import jaxcpi
from tests.formats.truth import holds, mask, table, wrong

FRAME, LABELS = table(gaps=True)
X, Y = FRAME.astype({"job": object, "loan": object}), LABELS["binary"]
WRITTEN = Path(__file__).with_name("binning.skops")
SECRETS = ["housing=1", "age>50", "job=nurse", "loan=yes", "debt=0"]


def check(model, y=Y):
    report = jaxcpi.scan(model, secret=[*SECRETS, "mean(y)" if y.max() > 2 else "y=1"])
    *shares, label = report["secrets"]
    assert (report["rows"], report["unread"], wrong(report, X, y)) == (len(X), [], [])
    assert all(holds(each, mask(X, each["secret"]).mean()) for each in shares) and shares[0]["certainty"] == "exact"
    assert label["certainty"] == "exact" and holds(label, y.mean() if y.max() > 2 else (y == 1).mean())
    assert any(each["within"] for each in report["statements"])


def test_a_saved_binning_states_the_exact_default_rate():
    check(WRITTEN)


def test_a_scorecard_and_a_pipeline_state_the_exact_default_rate():
    optbinning = pytest.importorskip("optbinning")
    check(optbinning.Scorecard(optbinning.BinningProcess(list(X)), LogisticRegression()).fit(X, Y))
    check(make_pipeline(optbinning.BinningProcess(list(X), special_codes=[30]), LogisticRegression()).fit(X, Y))
    check(optbinning.BinningProcess(list(X)).fit(X, LABELS["quantity"]), LABELS["quantity"])


def test_a_binning_of_several_classes_states_their_rates():
    binning = pytest.importorskip("optbinning").MulticlassOptimalBinning(name="age").fit(X.age, LABELS["classes"])
    report = jaxcpi.scan(binning, secret="y=2")
    assert wrong(report, X, LABELS["classes"]) == [] and report["secrets"][0]["certainty"] == "exact"


if __name__ == "__main__":
    from zipfile import ZIP_DEFLATED

    import pandas as pd
    from optbinning import BinningProcess

    pd.set_option("future.infer_string", False)  # skops cannot save pandas' own arrays of text.
    skops.io.dump(BinningProcess(list(X)).fit(X, Y), WRITTEN, compression=ZIP_DEFLATED)
