import json
import re
import shutil
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from safetensors.numpy import load_file, save_file
from scipy.special import softmax

from jaxcpi.cli.main import main
from jaxcpi.data.encoder import fit_encoder
from jaxcpi.errors import InputError
from jaxcpi.formats.flax.fleet_files import open_folder, write_fleet
from jaxcpi.formats.onnx.model import OnnxModel
from jaxcpi.study.predict import predict
from jaxcpi.tables.read import read_table
from tests.handing_over import write_model

# Synthetic, and written by the first release. Never regenerate these: every later release must open them.
FORMAT_1 = Path(__file__).parents[1] / "format1"
CLASSES = ("a", "b", "c")
MARKUP = ["<script>alert(1)</script>", "[link](x)", "a|b", "`tick`", "\x1b[31mred", "=1+1", "**b**", ".*"]


def random_params(width, leading=(), seed=0):
    rng = np.random.default_rng(seed)
    return {
        f"layer{index}": {
            "kernel": rng.normal(size=(*leading, inputs, outputs)).astype(np.float32) / 2,
            "bias": rng.normal(size=(*leading, outputs)).astype(np.float32),
        }
        for index, (inputs, outputs) in enumerate([(width, 8), (8, 3)])
    }


def forward(params, x):
    hidden = np.maximum(x @ params["layer0"]["kernel"] + params["layer0"]["bias"][..., None, :], 0)
    return softmax(hidden @ params["layer1"]["kernel"] + params["layer1"]["bias"][..., None, :], axis=-1)


def share(folder, frame, card=None):
    table = read_table(frame)
    encoder = fit_encoder(table, list(frame), np.arange(len(frame)))
    params = random_params(encoder.width)
    write_model(folder, params, encoder, "y", CLASSES, card or {})
    return forward(params, encoder.transform(table))


def run_the_cards_example(folder, rows, monkeypatch):
    """Run the model as its recipient is told to, without jaxcpi."""
    rows.to_csv(folder / "rows.csv", index=False)
    code = re.search(r"```python\n(.*?)```", (folder / "MODEL_CARD.md").read_text(encoding="utf-8"), re.S)[1]
    monkeypatch.chdir(folder)
    exec(code, names := {})
    return names["probabilities"]


@pytest.mark.parametrize(("complete", "date"), [(True, "%Y-%m-%d %H:%M:%S"), (False, "%d/%m/%Y %I:%M %p")])
def test_onnx_runtime_agrees_with_predict(tmp_path, monkeypatch, complete, date):
    rng = np.random.default_rng(0)

    def rows(count, jobs, towns, gaps):
        moments = pd.Timestamp(1950, 1, 1) + pd.to_timedelta(rng.integers(0, 3 * 10**9, count), "s")
        columns = {
            "âge (years)": rng.integers(18, 90, count),
            "epoch": 1.7e9 + rng.integers(0, 10**4, count),
            "job": rng.choice(jobs, count),
            "town": [f"t{town}" for town in rng.integers(0, towns, count)],
            "loan": rng.choice(["yes", "no"] if count > 200 else ["Y", "FALSE", "1", "no", "maybe"], count),
            "seen": moments.strftime(date),
        }
        return pd.DataFrame(columns).mask(rng.random((count, 6)) < gaps)

    jobs = ["admin.", "Straße", "blue-collar", "l'été", "7", "看護師", *MARKUP]
    training = rows(400, jobs, 80, 0 if complete else 0.1)
    expected = share(tmp_path / "share", training)
    np.testing.assert_allclose(predict(tmp_path / "share", training), expected, atol=1e-5)

    later = rows(200, [*jobs, "ADMIN", " Blue–Collar ", "L’E\u0301TE\u0301", "7.0", "unseen", "N/A", "?"], 99, 0.15)
    found = run_the_cards_example(tmp_path / "share", later, monkeypatch)
    assert main(["predict", ".", "rows.csv", "--out", "../out.npy"]) == 0
    np.testing.assert_allclose(found, np.load(tmp_path / "out.npy"), atol=1e-4, rtol=0)
    assert found.std(axis=0).min() > 0.01
    model = OnnxModel("model.onnx")
    assert (model.columns, model.classes) == (tuple(training), CLASSES)
    np.testing.assert_allclose(model.probabilities(read_table(training)), expected, atol=1e-4, rtol=0)
    np.testing.assert_allclose(model.probabilities(read_table("rows.csv")), found, atol=1e-4, rtol=0)


def test_the_onnx_model_is_valid_and_takes_one_raw_input_per_column(tmp_path):
    share(tmp_path, pd.DataFrame({"probabilities": [1.5, 2], "_a b": ["x", "y"]}))
    onnx.checker.check_model(tmp_path / "model.onnx", full_check=True)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    assert [(put.name, put.type, put.shape) for put in session.get_inputs()] == [
        ("probabilities_", "tensor(float)", ["rows", 1]),
        ("_a b", "tensor(string)", ["rows", 1]),
    ]
    assert [put.name for put in session.get_outputs()] == ["probabilities"]
    assert OnnxModel(tmp_path / "model.onnx").columns == ("probabilities", "_a b")


def test_the_card_shows_markup_as_text_and_nothing_private(tmp_path):
    card = {
        "secrets": ["<img src=x>=a"],
        "figures": [("the share of rows with <img src=x>=a", "30%", "70%")],
        "notes": MARKUP,
        "rate": 0.4321,
        "seed": 987654,
    }
    share(tmp_path, pd.DataFrame({"<img src=x>": MARKUP}), card)
    text = (tmp_path / "MODEL_CARD.md").read_text(encoding="utf-8")
    page = MarkdownIt().enable("table").render(text)
    assert not re.search("<(script|img|a |strong)|\x1b|4321|43.2|987654", page)
    assert "&lt;script&gt;alert(1)" in page
    assert page.count("<td>") == 3
    assert "between 30% and 70%" in text


@pytest.mark.parametrize("values_at_once", [4_000_000, 200, 20])
def test_a_fleet_written_in_chunks_comes_back_whole(tmp_path, monkeypatch, values_at_once):
    monkeypatch.setattr("jaxcpi.formats.flax.numpy_mlp._VALUES_AT_ONCE", values_at_once)
    frame = pd.DataFrame({"n": [1.0, 2, 4, 8, 9], "k": list("xyxyx")})
    encoder = fit_encoder(read_table(frame), ["n", "k"], range(5))
    params, rates = random_params(3, (5,)), np.random.default_rng(0).random(5)
    chunks = [{n: {k: v[at : at + 2] for k, v in layer.items()} for n, layer in params.items()} for at in (0, 2, 4)]
    write_fleet(tmp_path, chunks, 5, encoder, "y", CLASSES, {"rate": rates})
    with pytest.raises(ValueError, match="4 models, not 5"):
        write_fleet(tmp_path, chunks[:2], 5, encoder, "y", CLASSES, {"rate": rates})
    assert sorted(path.name for path in tmp_path.iterdir()) == ["encoder.json", "models.csv", "weights.safetensors"]
    np.testing.assert_array_equal(load_file(tmp_path / "weights.safetensors")["layer1.bias"], params["layer1"]["bias"])
    stored = open_folder(tmp_path)
    assert (stored.count, stored.hidden, stored.encoder, stored.rates.tolist()) == (5, (8,), encoder, rates.tolist())
    np.testing.assert_allclose(predict(tmp_path, frame), forward(params, encoder.transform(read_table(frame))), 1e-4)


def test_format_1_still_opens():
    expected = json.loads((FORMAT_1 / "expected.json").read_text())
    for name in ("share", "fleet"):
        np.testing.assert_allclose(predict(FORMAT_1 / name, FORMAT_1 / "rows.csv"), expected[name], atol=1e-5)
    found = OnnxModel(FORMAT_1 / "share" / "model.onnx").probabilities(read_table(FORMAT_1 / "rows.csv"))
    np.testing.assert_allclose(found, expected["share"], atol=1e-5)
    assert open_folder(FORMAT_1 / "fleet").rates.tolist() == [0.25, 0.625]


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FORMAT_1 / "share", tmp_path / "share")


def test_each_file_from_the_future_is_refused(folder):
    model = onnx.load(folder / "model.onnx")
    onnx.helper.set_model_props(model, {"jaxcpi_format": "2"})
    onnx.save(model, folder / "model.onnx")
    with pytest.raises(InputError, match="onnx has format 2, from a newer jaxcpi"):
        OnnxModel(folder / "model.onnx")
    save_file({"other": np.zeros(1)}, folder / "weights.safetensors", {"jaxcpi_format": "2"})
    with pytest.raises(InputError, match="safetensors has format 2, from a newer jaxcpi"):
        open_folder(folder)
    (folder / "encoder.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match="json has format 2, from a newer jaxcpi"):
        open_folder(folder)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("encoder.json", lambda data: data[:50], "damaged"),
        ("encoder.json", lambda data: b"[]", "not written by jaxcpi"),
        ("encoder.json", lambda data: data.replace(b'"scale"', b'"size"'), "encoder is damaged"),
        ("encoder.json", lambda data: data.replace(b'"pooled": false', b'"pooled": true'), "does not fit"),
        ("weights.safetensors", lambda data: data[:-4], "damaged"),
        ("weights.safetensors", lambda data: data[:-4] + np.float32("nan").tobytes(), "not numbers"),
    ],
)
def test_a_damaged_folder_gets_its_cause(folder, name, change, message):
    (folder / name).write_bytes(change((folder / name).read_bytes()))
    with pytest.raises(InputError, match=message):
        predict(folder, FORMAT_1 / "rows.csv")
