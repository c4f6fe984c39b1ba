"""MLflow's folders. MLflow holds back Protocol Buffers, so only `make test-newest` installs it."""

import json
import pickle

import numpy as np
import pytest
import yaml
from catboost import CatBoostClassifier
from lightgbm import LGBMClassifier
from xgboost import XGBClassifier

import jaxcpi
from jaxcpi.formats.mlflow.read import read_folder
from jaxcpi.formats.mlflow.write import write_wrapper
from jaxcpi.formats.registry import FORMATS, model_file_in
from tests.formats.truth import RATE, holds, numbers_of, table

FRAME, LABELS = table()
X, Y = numbers_of(FRAME).astype(float), LABELS["binary"]
INPUTS = json.dumps([{"type": "double", "name": name, "required": True} for name in X])
DESCRIPTION = {
    "flavors": {
        "lightgbm": {"data": "model.lgb", "lgb_version": "4.6.0", "model_class": "lightgbm.basic.Booster"},
        "python_function": {"data": "model.lgb", "loader_module": "mlflow.lightgbm"},
    },
    "model_uuid": "0123456789abcdef",
    "signature": {"inputs": INPUTS, "outputs": None, "params": None},
}


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "old").mkdir()
    LGBMClassifier(n_estimators=3, num_leaves=4, verbose=-1).fit(X, Y).booster_.save_model(folder / "model.lgb")
    (folder / "MLmodel").write_text(yaml.safe_dump(DESCRIPTION))
    (folder / "requirements.txt").write_text("lightgbm==4.6.0\n")
    return folder


def test_a_folder_states_what_its_file_does(folder):
    report = jaxcpi.scan(folder, secret="housing=1")
    assert (report["kind"], report["rows"], report["unread"]) == ("mlflow", len(X), [])
    assert holds(report["secrets"][0], RATE) and str(report).startswith("This MLflow model states")


def test_an_input_example_counts_as_stored_rows_and_the_rest_is_unread(folder):
    (folder / "input_example.json").write_text(X[:5].to_json(orient="split", index=False))
    (folder / "artifacts").mkdir()
    (folder / "artifacts" / "train.csv").write_text("age\n41\n")
    (folder / "MLmodel").write_text(yaml.safe_dump(DESCRIPTION | {"metadata": {"rate": 0.047}}))
    report = jaxcpi.scan(folder)
    assert [each["low"] for each in report["statements"] if each["figure"] == "stored rows"] == [5]
    assert report["unread"] == ["'metadata' in MLmodel", "artifacts/train.csv"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("flavors: {sklearn: {pickled_model: model.pkl}}", "is a pickle"),
        ("flavors: {pytorch: {model_data: data}}", "flavor 'pytorch'"),
        ("flavors: {lightgbm: {data: ../outside.txt}}", "outside its folder"),
        ("flavors: {lightgbm: {data: absent}}", "No such file"),
        ("flavors: {lightgbm: {}}", "damaged"),
        ("flavors: [", "not YAML"),
        ("flavors: !!python/name:os.getcwd", "not YAML"),
        ("a: &a [1]\nb: [" + "*a, " * 9 + "]", "too many aliases"),
        ("", "damaged"),
    ],
)
def test_a_folder_that_cannot_be_read_gets_a_message(folder, text, message):
    (folder / "model.pkl").write_bytes(pickle.dumps({}))
    (folder / "MLmodel").write_text(text)
    with pytest.raises(jaxcpi.InputError, match=message):
        jaxcpi.scan(folder)


def test_protect_takes_a_folder_and_hands_one_back(folder, tmp_path):
    (folder / "input_example.json").write_text(X[:5].to_json(orient="split"))
    sizes = {"rows": 300, "shadows": 32, "selection": 16, "victims": 64, "seed": 0, "quick": True}
    jaxcpi.protect(
        X.assign(y=Y), label="y", secret="housing=1", between=(0.3, 0.7), model=folder, out=tmp_path / "out", **sizes
    )
    share = tmp_path / "out" / "share"
    assert model_file_in(share) == share / "model.txt" and not (share / "input_example.json").exists()
    assert read_folder(share).description["signature"]["inputs"] == json.dumps(
        [{"type": "double", "required": True, "name": name} for name in X]
    )
    report = jaxcpi.scan(share)
    assert (report["proof"], report["leaks"]) == (True, False) and "0123456789" not in (share / "MLmodel").read_text()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("flavor", "estimator"),
    [
        ("lightgbm", LGBMClassifier(n_estimators=3, verbose=-1)),
        ("xgboost", XGBClassifier(n_estimators=3)),
        ("catboost", CatBoostClassifier(3, verbose=0, allow_writing_files=False)),
    ],
)
def test_mlflow_loads_a_new_folder_as_it_loaded_its_own(tmp_path, monkeypatch, flavor, estimator):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.chdir(tmp_path)
    mlflow, old, new = pytest.importorskip("mlflow"), tmp_path / "old", tmp_path / "new"
    model = getattr(estimator.fit(X, Y), "booster_", estimator)
    getattr(mlflow, flavor).save_model(model, str(old), input_example=X[:7], pip_requirements=[flavor])
    report = jaxcpi.scan(old)
    assert (report["rows"], report["unread"]) == (len(X), [])
    assert {each["low"] for each in report["statements"] if each["figure"] == "stored rows"} == {7}
    new.mkdir()
    FORMATS[flavor].retraining.write(estimator, new / FORMATS[flavor].retraining.file_name)
    write_wrapper(new, FORMATS[flavor].retraining.file_name, read_folder(old))
    before, after = (mlflow.pyfunc.load_model(str(each)) for each in (old, new))
    np.testing.assert_array_equal(after.predict(X), before.predict(X))
    assert after.metadata.signature == before.metadata.signature
