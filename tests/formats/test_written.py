"""Files that other versions of each library wrote, and real exports of PyTorch and Keras."""

import numpy as np
import pytest

import jaxcpi
from jaxcpi.formats.onnx.model import OnnxModel
from jaxcpi.formats.registry import kind_of
from tests.formats.forest.test_scan import answers
from tests.formats.forests import open_forest
from tests.formats.truth import figures, holds, wrong
from tests.formats.written.write import FOLDER, NUMBERS, rows

X, LABELS = rows()
BOOSTED = sorted(path for library in ("lightgbm", "xgboost", "catboost") for path in FOLDER.glob(f"{library}-*"))


@pytest.mark.parametrize("path", [*BOOSTED, *FOLDER.glob("*.skops")], ids=lambda path: path.name)
def test_an_old_file_states_the_truth(path):
    library, _, task, *_ = path.stem.split("-")
    x, y = X[NUMBERS] if library == "xgboost" else X.fillna({"income": 0}) if library == "skops" else X, LABELS[task]
    label, mean = ("mean(y)", y.mean()) if task == "quantity" else ("y=1", (y == 1).mean())
    report = jaxcpi.scan(path, secret=["f1=1" if "xgboost-1.0" in path.name else "housing=1", label])
    assert (report["kind"], report["rows"], wrong(report, x, y)) == (library, 1000, [])
    assert report["unread"] == []
    for secret, truth in zip(report["secrets"], (0.437, mean), strict=True):
        assert secret["certainty"] == "exact" and holds(secret, truth)


@pytest.mark.filterwarnings("ignore:.*Found JSON model saved before")
# Today's XGBoost cannot load the pruned trees of version 1.0, cleaned or not.
@pytest.mark.parametrize(
    "path", [each for each in BOOSTED if "1.0.2-binary" not in each.name], ids=lambda path: path.name
)
def test_an_old_file_can_be_cleaned(tmp_path, path):
    library, out = kind_of(path), tmp_path / path.name
    assert figures(jaxcpi.scan(path, clean=out)["cleaned"]) <= {"categories"}
    assert open_forest(path).nodes.weight.any() and not open_forest(out).nodes.weight.any()
    x = X[NUMBERS] if library == "xgboost" else X
    np.testing.assert_allclose(answers(library, out, x), answers(library, path, x), rtol=1e-6)


@pytest.mark.parametrize(("library", "certainty"), [("torch", "estimate"), ("keras", "exact")])
def test_a_networks_export_is_run_scanned_and_cleaned(tmp_path, library, certainty):
    (path,), (expected,) = FOLDER.glob(f"{library}-*.onnx"), FOLDER.glob(f"{library}-*.npy")
    x = X[NUMBERS].fillna(0)
    report = jaxcpi.scan(path, secret="x1=1", clean=tmp_path / "out")
    assert report["secrets"][0]["certainty"] == certainty and holds(report["secrets"][0], 0.437)
    assert (wrong(report, x, LABELS["binary"]), report["cleaned"]["statements"]) == ([], [])
    assert report["unread"] == [] and report["cleaned"]["compared"]
    for each in (path, tmp_path / "out"):
        np.testing.assert_allclose(OnnxModel(each).run_matrix(x[:20]), np.load(expected), atol=2e-6)


def test_pytorchs_safetensors_state_the_running_means_of_the_inputs():
    report = jaxcpi.scan(next(FOLDER.glob("*.safetensors")), secret="x1=1")
    assert report["secrets"][0]["certainty"] == "estimate" and holds(report["secrets"][0], 0.437)
    assert wrong(report, X[NUMBERS].fillna(0), LABELS["binary"]) == []
