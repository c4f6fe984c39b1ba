import json
import shutil
from pathlib import Path

import jax
import numpy as np
import onnx
import pandas as pd
import pytest
from onnx import helper, numpy_helper
from skl2onnx import to_onnx
from sklearn.linear_model import LogisticRegression
from sklearn.svm import SVC

import jaxcpi
from jaxcpi.cli.main import main
from jaxcpi.data.encoder import fit_encoder
from jaxcpi.extraction.served import Serving, serve
from jaxcpi.progress import silent
from jaxcpi.tables.read import read_table
from tests.handing_over import write_model

CLASSES = ["<b>no</b>", "yes\x1b[2J"]


def save_linear(path, shape, kernel, bias):
    nodes = [helper.make_node("Flatten", ["x"], ["flat"]), helper.make_node("Gemm", ["flat", "w", "b"], ["logits"])]
    ends = [
        [helper.make_tensor_value_info(name, 1, [None, *row])] for name, row in (("x", shape), ("logits", bias.shape))
    ]
    weights = [numpy_helper.from_array(np.float32(array), name) for name, array in (("w", kernel), ("b", bias))]
    graph = helper.make_graph(nodes, "linear", *ends, weights)
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A model that says yes where a > b and c is red, and one that finds the brighter half of a gray image."""
    folder, generator = tmp_path_factory.mktemp("extract"), np.random.default_rng(0)
    frame = pd.DataFrame(generator.normal(size=(900, 2)).round(4), columns=["a", "b"])
    frame["c"] = generator.choice(["blue", "green", "red"], 900)
    frame["y"] = np.array(CLASSES)[(frame.a > frame.b).astype(int)]
    for name, rows in {"pool": frame[:600], "test": frame[600:], "members": frame[:100]}.items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    encoder = fit_encoder(read_table(frame), ["a", "b", "c"], np.arange(900))
    params = {
        "layer0": {"kernel": np.array([[1.0], [-1], [-9], [-9], [0]]), "bias": np.zeros(1)},
        "layer1": {"kernel": np.array([[0, 20.0]]), "bias": np.array([0, -0.1])},
    }
    write_model(folder / "share", params, encoder, "y", CLASSES, {})
    top = np.repeat([1.0, -1], 8)
    save_linear(folder / "images.onnx", [1, 4, 4], np.stack([-top, top], 1), np.zeros(2))
    save_linear(folder / "matrix.onnx", [2], np.array([[-1, 1], [1, -1]]), np.zeros(2))
    halves = generator.integers(256, size=(600, 2), dtype=np.uint8)
    images = np.broadcast_to(halves.repeat(4, 1)[..., None, None], (600, 8, 8, 3))
    np.savez(folder / "pool.npz", x=images[:400])
    np.savez(folder / "test.npz", x=images[400:], y=(halves[400:, 0] > halves[400:, 1]).astype(int))
    frame.drop(columns="c").to_csv(folder / "numbers.csv", index=False)
    return folder


@pytest.fixture(autouse=True)
def in_a_copy(files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "copy"))


def extract(arguments):
    return main(["extract", "--budget", "120", "--seed", "0", "--strategy", "entropy", *arguments.split()])


def report_of(arguments, capsys):
    assert extract(f"{arguments} --json") == 0
    return json.loads(capsys.readouterr().out)


def test_a_shared_model_is_copied_and_the_report_keeps_its_names_as_text(capsys):
    assert extract("share --pool pool.csv --out out") == 0
    shown, report = capsys.readouterr().out, json.loads(Path("out/report.json").read_text())
    assert report["queries"] == sum(report["class_answers"]) == report["round_queries"][-1] == 120
    assert report["held_out"]["rows"] == 24 and report["agreement"] == report["held_out"]["curve"][-1] > 0.9
    page = Path("out/report.html").read_text()
    assert f"{report['agreement']:.1%}" in shown and f"{report['agreement']:.1%}" in page and "<svg" in page
    assert "\x1b" not in shown + page and "<b>no" not in page and "&lt;b&gt;no" in page
    assert report_of("share --pool pool.csv --out out", capsys) == report


def test_the_owners_scores_match_predict_and_change_nothing_for_the_attacker(capsys):
    report = report_of("share --pool pool.csv --test test.csv --members members.csv", capsys)
    replica, _ = jaxcpi.extract(jax.random.key(0), "share", "pool.csv", budget=120, strategy="entropy")
    theirs, ours = np.array(CLASSES)[jaxcpi.predict("share", "test.csv").argmax(1)], replica.predict("test.csv")
    truth, scores = pd.read_csv("test.csv").y, report["test"]
    assert scores["agreement"] == (theirs == ours).mean() > 0.95 > scores["majority_agreement"]
    assert (scores["accuracy"], scores["target_accuracy"]) == ((ours == truth).mean(), (theirs == truth).mean())
    assert scores["class_rows"] == [(theirs == name).sum() for name in CLASSES]
    assert report["held_out"] is None and 0.35 < report["membership"]["auc"] < 0.65


def test_the_onnx_file_of_a_shared_model_gives_the_same_copy_as_its_folder(capsys):
    folder, file = (report_of(f"{model} --pool pool.csv", capsys) for model in ("share", "share/model.onnx"))
    assert file["classes"] == CLASSES and file["class_answers"] == pytest.approx(folder["class_answers"], abs=3)


def test_a_matrix_model_gets_the_tables_columns_without_the_label():
    served = serve("matrix.onnx", "numbers.csv", Serving(label="y"), silent)
    np.testing.assert_array_equal(served.oracle(served.rows), pd.read_csv("numbers.csv").eval("a > b"))


@pytest.mark.parametrize(
    ("estimator", "cuts", "first"),
    [(SVC(), [0], 0), (SVC(decision_function_shape="ovo"), [-0.6, 0.6], 0), (LogisticRegression(), [0.7], 1)],
)
def test_the_models_accuracy_is_that_of_its_own_labels(capsys, estimator, cuts, first):
    """The table's classes start at ``first``, and the model's at 0."""
    rows = pd.read_csv("numbers.csv")[["a", "b"]]
    x, y = rows.to_numpy("float32"), np.digitize(rows.a + rows.b, cuts)
    onnx.save(to_onnx(estimator.fit(x, y), x[:1]), "own.onnx")
    rows.assign(y=y + first).to_csv("own.csv", index=False)
    assert extract("own.onnx --pool own.csv --test own.csv --label y --json") == 0
    shown = capsys.readouterr()
    assert json.loads(shown.out)["test"]["target_accuracy"] == pytest.approx(estimator.score(x, y))
    assert ("classes '0', '1' are taken to stand for the label's '1', '2'" in shown.err) == bool(first)


def test_images_are_fitted_to_the_model(capsys):
    report = report_of("images.onnx --pool pool.npz --test test.npz", capsys)
    assert report["test"]["target_accuracy"] > 0.99 and report["test"]["accuracy"] > 0.95
    for given, ends in ((None, (0, 1)), ((-1, 1), (-1, 1))):
        rows = serve("images.onnx", "pool.npz", Serving(pixel_range=given), silent).rows
        assert rows.shape == (400, 4, 4, 1) and (rows.min(), rows.max()) == pytest.approx(ends, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("nothing --pool pool.csv", "does not exist"),
        (". --pool pool.csv", "Did you mean share?"),
        ("pool.csv --pool pool.csv", "ONNX"),
        ("share --pool numbers.csv", "needs the column(s) 'c'"),
        ("share --pool pool.npz", "takes a table"),
        ("share --pool pool.csv --budget 1", "budget must be"),
        ("share --pool pool.csv --validation 0", "give --test"),
        ("share --pool pool.csv --members members.csv", "give --test"),
        ("share --pool pool.csv --classes 3", "has 2 classes"),
        ("share --pool pool.csv --test test.csv --label c", "the model's classes are"),
        ("share --pool pool.csv --seed -1", "seed must be"),
        ("share --pool pool.csv --out audited", "already exists"),
        ("share --pool pool.csv --out pool.csv", "Cannot write"),
        ("matrix.onnx --pool numbers.csv", "--label"),
        ("matrix.onnx --pool pool.npz", "cannot be fitted"),
        ("images.onnx --pool pool.npz --test test.csv", "not a table"),
        ("images.onnx --pool pool.npz --test test.npz --members pool.npz", "true classes"),
        ("images.onnx --pool pool.npz --pixel-range 1 0", "must rise"),
    ],
)
def test_bad_input_gets_one_message_and_changes_no_file(arguments, message, capsys):
    Path("audited").mkdir()
    Path("audited/report.json").write_text('{"format": 1, "command": "protect"}')
    before = {path: path.read_bytes() for path in Path().rglob("*.*")}
    assert extract(arguments) == 2
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().rglob("*.*")} == before
