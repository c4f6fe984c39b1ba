"""ONNX and safetensors."""

import numpy as np
import onnx
import onnxmltools
import pandas as pd
import pytest
from catboost import CatBoostClassifier
from onnxmltools.convert.common.data_types import FloatTensorType
from safetensors.numpy import load_file, save_file
from skl2onnx import to_onnx
from sklearn.compose import make_column_transformer
from sklearn.ensemble import GradientBoostingClassifier, GradientBoostingRegressor, RandomForestClassifier
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler, OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from xgboost import XGBClassifier

import jaxcpi
from jaxcpi.formats.onnx.model import OnnxModel
from jaxcpi.tables.read import read_table
from tests.formats.truth import RATE, figures, holds, mask, numbers_of, table, wrong

FRAME, LABELS = table()
X, Y = numbers_of(FRAME), LABELS["binary"]
MATRIX = X.to_numpy("float32")
MOMENTS = {"share", "mean", "deviation"}


def written(model, folder):
    onnx.save(model, folder / "model.onnx")
    return folder / "model.onnx"


@pytest.mark.parametrize(
    ("estimator", "task", "stated", "left"),
    [
        (make_pipeline(StandardScaler(), LogisticRegression()), "classes", MOMENTS, set()),
        (make_pipeline(StandardScaler(), Ridge()), "quantity", MOMENTS, set()),
        (make_pipeline(MinMaxScaler(), LogisticRegression()), "binary", {"range"}, set()),
        (make_pipeline(SimpleImputer(), LogisticRegression()), "binary", {"mean"}, {"mean"}),
        (make_pipeline(StandardScaler(), RandomForestClassifier(2, max_depth=2)), "binary", MOMENTS, MOMENTS),
        (GradientBoostingClassifier(n_estimators=3), "binary", {"label rate"}, set()),
        (GradientBoostingClassifier(n_estimators=3), "classes", {"label rate"}, set()),
        (GradientBoostingRegressor(n_estimators=3), "quantity", {"label mean"}, set()),
        (GaussianNB(), "binary", {"label rate", *MOMENTS}, {"label rate", *MOMENTS}),
        (SVC(), "binary", {"stored rows"}, {"stored rows"}),
        (KNeighborsClassifier(), "binary", {"stored rows"}, {"stored rows"}),
        (LogisticRegression(), "binary", set(), set()),
    ],
)
def test_a_graph_states_the_truth_and_its_cleaned_copy_predicts_the_same(tmp_path, estimator, task, stated, left):
    model, y = to_onnx(estimator.fit(MATRIX, LABELS[task]), MATRIX[:1]), LABELS[task]
    model.doc_string = "Trained on 2,000 rows."
    report = jaxcpi.scan(path := written(model, tmp_path), secret="x1=1", clean=(out := tmp_path / "clean.onnx"))
    assert (report["kind"], figures(report), wrong(report, X, y)) == ("onnx", stated, [])
    assert holds(report["secrets"][0], RATE) and (report["secrets"][0]["certainty"] == "exact") == ("share" in stated)
    assert report["unread"] == ["its descriptions (doc_string)"] and report["cleaned"]["compared"]
    assert figures(jaxcpi.scan(out)) == left and b"2,000" not in out.read_bytes()
    old, new = (OnnxModel(each, regression=task == "quantity").run_matrix(MATRIX) for each in (path, out))
    np.testing.assert_allclose(new, old, rtol=2e-6, atol=2e-6)


def test_names_and_categories_are_followed_through_a_graph(tmp_path):
    frame = FRAME.astype({**dict.fromkeys(X, "float32"), "job": object, "loan": object})
    steps = (make_pipeline(SimpleImputer(), StandardScaler()), ["age"]), (OneHotEncoder(drop="first"), ["job", "loan"])
    encode = make_column_transformer(*steps, remainder="passthrough", sparse_threshold=0)
    path = written(
        to_onnx(make_pipeline(encode, StandardScaler(), LogisticRegression()).fit(frame, Y), frame[:1]), tmp_path
    )
    report = jaxcpi.scan(
        path, secret=["job=nurse", "loan=no", "housing=1", "mean(age)"], clean=(out := tmp_path / "out")
    )
    *shares, age = report["secrets"]
    assert all(each["certainty"] == "exact" and holds(each, mask(FRAME, each["secret"]).mean()) for each in shares)
    assert age["certainty"] == "exact" and holds(age, X.age.mean())
    assert [each["certainty"] for each in report["cleaned"]["secrets"]] == [None, None, None, "exact"]  # The imputer's.
    old, new = (OnnxModel(each).probabilities(read_table(frame)) for each in (path, out))
    np.testing.assert_allclose(new, old, atol=2e-6)


def test_a_scaler_is_kept_where_folding_it_would_lose_digits(tmp_path):
    x = MATRIX + np.float32([3e6, 0, 0, 0])
    path = written(to_onnx(make_pipeline(StandardScaler(), LogisticRegression()).fit(x, Y), x[:1]), tmp_path)
    report = jaxcpi.scan(path, clean=tmp_path / "out")
    assert report["cleaned"]["leaks"] and "Means (" in str(report).partition("Remains")[2]
    assert (OnnxModel(tmp_path / "out").run_matrix(x) == OnnxModel(path).run_matrix(x)).all()


def test_the_boosting_libraries_exports_state_the_labels_rate(tmp_path):
    converted = onnxmltools.convert_xgboost(
        XGBClassifier(n_estimators=3).fit(MATRIX, Y), "", [("x", FloatTensorType([None, 4]))]
    )
    weighted = CatBoostClassifier(3, auto_class_weights="Balanced", verbose=0, allow_writing_files=False)
    weighted.fit(MATRIX, Y).save_model(str(tmp_path / "catboost.onnx"), "onnx")
    for path in (written(converted, tmp_path), tmp_path / "catboost.onnx"):
        report = jaxcpi.scan(path, secret="y=1", clean=(out := path.with_suffix(".clean")))
        assert holds(report["secrets"][0], Y.mean()) and report["secrets"][0]["certainty"]
        assert report["cleaned"]["statements"] == []
        np.testing.assert_allclose(OnnxModel(out).run_matrix(MATRIX), OnnxModel(path).run_matrix(MATRIX), atol=1e-6)


def test_safetensors_state_their_buffers_and_metadata(tmp_path):
    arrays = {
        "scaler.mean": MATRIX.mean(0, float),
        "scaler.std": MATRIX.std(0, float),
        "fc.weight": np.ones((2, 4), "f4"),
    }
    arrays |= {
        "norm.running_mean": np.ones(2),
        "norm.running_var": np.ones(2),
        "norm.num_batches_tracked": np.array(625),
    }
    save_file(arrays, path := tmp_path / "weights", {"format": "pt", "train_rows": "2000", "seed": "42"})
    report = jaxcpi.scan(path, secret="x1=1", clean=tmp_path / "out")
    assert (report["kind"], report["rows"], wrong(report, X, Y)) == ("safetensors", 2000, [])
    assert figures(report) == {"rows", "seed", *MOMENTS} and report["secrets"][0]["certainty"] == "exact"
    assert "625 batches" in str(report) and "hidden layers" in str(report)
    cleaned = load_file(tmp_path / "out")
    assert cleaned.pop("norm.num_batches_tracked") == 0 and all(
        (cleaned[name] == arrays[name]).all() for name in cleaned
    )
    assert figures(jaxcpi.scan(tmp_path / "out")) == MOMENTS


def test_half_precision_of_either_kind_is_read(tmp_path):
    import ml_dtypes

    for kind in (np.float16, ml_dtypes.bfloat16):
        moments = pd.DataFrame({"0.running_mean": X.mean(), "0.running_var": X.var()})
        save_file({name: each.to_numpy().astype(kind) for name, each in moments.items()}, tmp_path / "weights")
        report = jaxcpi.scan(tmp_path / "weights")
        assert (figures(report), wrong(report, X, Y)) == (MOMENTS, [])


def test_a_pipeline_that_was_converted_from_a_frame_keeps_its_names(tmp_path):
    frame = X.astype("float32")
    path = written(to_onnx(make_pipeline(StandardScaler(), LogisticRegression()).fit(frame, Y), frame[:1]), tmp_path)
    report = jaxcpi.scan(path, secret="housing=1", clean=tmp_path / "out")
    assert report["secrets"][0]["certainty"] == "exact" and holds(report["secrets"][0], RATE)
    assert report["unread"] == [] and not report["cleaned"]["leaks"]


def test_constants_that_act_on_the_inputs_or_on_nothing_are_unread(tmp_path):
    model = to_onnx(LogisticRegression().fit(MATRIX, Y), MATRIX[:1])
    model.graph.node[0].input[0] = "centered"
    model.graph.node.insert(0, onnx.helper.make_node("Add", ["X", "shift"], ["centered"]))
    for name, values in {"shift": -MATRIX.mean(axis=0), "rows": MATRIX[:50]}.items():
        model.graph.initializer.append(onnx.numpy_helper.from_array(values, name))
    onnx.helper.set_model_props(model, {"note": "4.7%"})
    report = jaxcpi.scan(written(model, tmp_path), secret="x1=1", clean=tmp_path / "out")
    assert report["leaks"] and len(report["unread"]) == 3 and report["cleaned"]["unread"] == []


def test_an_array_of_safetensors_that_is_no_parameter_is_unread(tmp_path):
    save_file({"fc.weight": np.ones((2, 4)), "loss.pos_weight": np.array([20.3]), "rows": MATRIX}, tmp_path / "weights")
    assert jaxcpi.scan(tmp_path / "weights")["unread"] == ["the array 'loss.pos_weight'", "the array 'rows'"]
