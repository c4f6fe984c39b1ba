"""A cleaned file is run and searched before it is written, and a stranger's file cannot make that last or grow."""

import os
from dataclasses import replace

import numpy as np
import onnx
import pytest
import skops.io
from onnx import TensorProto, helper, numpy_helper
from skl2onnx import to_onnx
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import jaxcpi
from jaxcpi.formats import limited, registry
from jaxcpi.formats.onnx.model import OnnxModel
from tests.formats.truth import numbers_of, table
from tests.formats.written.write import FOLDER, rows

FRAME, LABELS = table()
X, Y = numbers_of(FRAME).to_numpy("float32"), LABELS["binary"]
ORIGINAL = FOLDER / "lightgbm-3.3.5-quantity.txt"


def cleaning_with(monkeypatch, change):
    sound = registry.FORMATS["lightgbm"]
    faulty = replace(sound, clean=lambda path: (cleaned := sound.clean(path))._replace(data=change(cleaned.data)))
    monkeypatch.setitem(registry.FORMATS, "lightgbm", faulty)


def test_a_cleaned_file_that_predicts_otherwise_is_not_written(tmp_path, monkeypatch):
    cleaning_with(monkeypatch, lambda data: data.replace(b"leaf_value=1", b"leaf_value=2", 1))
    with pytest.raises(jaxcpi.InputError, match="would not predict the same: it gives"):
        jaxcpi.scan(ORIGINAL, clean=tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_removed_figure_that_is_left_anywhere_is_reported(tmp_path, monkeypatch):
    mean = rows()[1]["quantity"].mean()
    cleaning_with(monkeypatch, lambda data: data.replace(b"[alpha: 0.9]", b"[alpha: %.9g]" % mean))
    report = jaxcpi.scan(ORIGINAL, clean=tmp_path / "out")
    assert report["cleaned"]["leaks"] and report["cleaned"]["remains"][0].startswith("The label mean, which follows")
    assert not jaxcpi.scan(tmp_path / "out")["leaks"]  # Only the search knows what to look for.


def test_a_file_that_names_other_code_is_cleaned_without_being_loaded(tmp_path):
    model = make_pipeline(StandardScaler(), LogisticRegression()).fit(X, Y)
    model.steps.insert(0, ("code", FunctionTransformer(os.getcwd)))
    skops.io.dump(model, tmp_path / "model")
    report = jaxcpi.scan(tmp_path / "model", clean=tmp_path / "out")
    assert not report["cleaned"]["compared"] and "does not load" in report["cleaned"]["not_compared_because"]
    assert "predicts the same" not in str(report)


def with_nodes(folder, nodes, **constants):
    model = to_onnx(make_pipeline(StandardScaler(), LogisticRegression()).fit(X, Y), X[:1])
    model.graph.node[0].input[0] = "moved"
    for node in reversed([*nodes, helper.make_node("Add", ["X", "extra"], ["moved"])]):
        model.graph.node.insert(0, node)
    next(each for each in model.opset_import if not each.domain).version = 13
    model.graph.initializer.extend(numpy_helper.from_array(np.array(value), name) for name, value in constants.items())
    onnx.save(model, path := folder / "model.onnx")
    return path


def endless_loop(folder):
    kinds = {"i": TensorProto.INT64, "c": TensorProto.BOOL, "v": TensorProto.FLOAT}
    kinds |= {"c2": TensorProto.BOOL, "v2": TensorProto.FLOAT}
    values = [helper.make_tensor_value_info(name, kind, []) for name, kind in kinds.items()]
    steps = [helper.make_node("Identity", ["c"], ["c2"]), helper.make_node("Neg", ["v"], ["v2"])]
    body = helper.make_graph(steps, "body", values[:3], values[3:])
    loop = helper.make_node("Loop", ["turns", "go", "start"], ["extra"], body=body)
    return with_nodes(folder, [loop], turns=10**12, go=True, start=np.float32(1))


def huge_constant(folder):
    nodes = [
        helper.make_node("ConstantOfShape", ["size"], ["huge"]),
        helper.make_node("ReduceSum", ["huge"], ["extra"]),
    ]
    return with_nodes(folder, nodes, size=[10**9])


@pytest.mark.parametrize(("make", "message"), [(endless_loop, "took over 1 s"), (huge_constant, "GB of memory")])
def test_a_graph_without_bounds_is_stopped(tmp_path, monkeypatch, make, message):
    monkeypatch.setattr(limited, "CPU_SECONDS", 1)
    with pytest.raises(jaxcpi.InputError, match=message):
        jaxcpi.scan(path := make(tmp_path), clean=tmp_path / "out")
    assert list(tmp_path.iterdir()) == [path]
    with pytest.raises(jaxcpi.InputError, match=message):
        OnnxModel(path)


def test_a_crash_is_reported_and_the_next_call_works():
    with pytest.raises(limited.Aborted, match="crashed"):
        limited.call_limited("os", "abort", [], [], 0)
    assert limited.call_limited("math", "hypot", [3, 4], [], 0) == 5
