import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxcpi.cli.main import main

FORMAT_1 = Path(__file__).parents[1] / "format1"
EXPECTED = json.loads((FORMAT_1 / "expected.json").read_text())


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FORMAT_1, tmp_path / "copy"))


@pytest.mark.parametrize(("folder", "keys"), [("share", []), ("fleet", ["model", "row"])])
def test_csv_and_npy_hold_the_same_probabilities(folder, keys, capsys):
    for out in ("out.csv", "out.npy"):
        assert main(["predict", folder, "rows.csv", "--out", out]) == 0
    assert "never saw: 'pilot'" in capsys.readouterr().err
    np.testing.assert_allclose(np.load("out.npy"), EXPECTED[folder], atol=1e-5)
    written, flat = pd.read_csv("out.csv"), np.reshape(EXPECTED[folder], (-1, 2))
    assert list(written) == [*keys, "prediction", "probability_no", "probability_yes"]
    np.testing.assert_allclose(written.iloc[:, -2:], flat, atol=1e-5)
    assert written.prediction.tolist() == np.array(["no", "yes"])[flat.argmax(1)].tolist()
    if keys:
        assert written[keys].to_numpy().tolist() == [[model, row] for model in range(2) for row in range(4)]


def test_a_class_that_looks_like_a_formula_stays_text():
    description = json.loads(Path("share/encoder.json").read_text())
    Path("share/encoder.json").write_text(json.dumps(description | {"classes": ["=A1", "@B2,x"]}))
    assert main(["predict", "share", "rows.csv", "--out", "out.csv"]) == 0
    assert set(pd.read_csv("out.csv").prediction) <= {"'=A1", "'@B2,x"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("share rows.csv --out rows.csv", "already exists"),
        ("share rows.csv --out out.txt", ".csv or .npy"),
        (". rows.csv --out out.csv", "Did you mean share?"),
        ("share/model.onnx rows.csv --out out.csv", "is a file"),
        ("share row.csv --out out.csv", "Did you mean 'rows.csv'?"),
        ("share fleet/models.csv --out out.csv", "needs the column(s) 'age', 'job', 'joined'"),
    ],
)
def test_bad_input_changes_no_file(arguments, message, capsys):
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    assert main(["predict", *arguments.split()]) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before
