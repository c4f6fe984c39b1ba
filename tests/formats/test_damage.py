"""Whatever a file holds, it is read or refused with one message."""

import gzip
import io
import json
import os
import pickle
import re
import subprocess
import sys
import zipfile
from contextlib import suppress

import numpy as np
import pytest

import jaxcpi
from jaxcpi.errors import InputError
from jaxcpi.formats import damage
from jaxcpi.formats.forest.boosters import BOOSTING
from jaxcpi.formats.registry import kind_of
from jaxcpi.formats.xgboost import ubjson
from tests.formats.forests import open_forest
from tests.formats.written.write import FOLDER

NAMES = (
    "lightgbm-3.3.5-classes.txt",
    "xgboost-2.1.4-classes.json",
    "xgboost-2.1.4-binary.ubj",
    "catboost-1.2-binary.cbm",
)
NAMES += ("catboost-1.2-quantity.cbm", "skops-0.9.0-binary.skops", "torch-2.13.0.onnx", "torch-2.13.0.safetensors")
FILES = {name: (FOLDER / name).read_bytes() for name in NAMES}
WILD = [
    b"-1",
    b"0",
    b"1",
    b"2",
    b"7",
    b"-9",
    b"99",
    b"nan",
    b"1e308",
    b"2147483647",
    b"9" * 20,
    b"null",
    b"[]",
    b'""',
    b"",
]


def mutated(data, random):
    """Numbers are changed as numbers, since a change of any byte seldom gets past a parser's first check."""
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(out := io.BytesIO(), "w") as new:
            chosen = random.choice(old.namelist())
            for name in old.namelist():
                new.writestr(name, mutated(old.read(name), random) if name == chosen else old.read(name))
        return out.getvalue()
    if data.startswith((b"tree", b"{")) and not data.startswith(b"{L") and random.random() < 0.8:
        data = re.sub(rb"tree_sizes=.*\n", b"", data)
        start, end = (spans := [each.span() for each in re.finditer(rb"-?\d[\d.eE+-]*", data)])[
            random.integers(len(spans))
        ]
        return data[:start] + WILD[random.integers(len(WILD))] + data[end:]
    changed = bytearray(data)
    for place in random.integers(len(data), size=random.integers(1, 4)):
        changed[place] = random.choice([0, 1, 2, 127, 128, 255, random.integers(256), (changed[place] + 1) % 256])
    return bytes(changed)


def fuzz(data, path, seed, turns):
    """Yields whenever the changed file was read."""
    random, out = np.random.default_rng(seed), path.with_suffix(".clean")
    for turn in range(turns):
        path.write_bytes(mutated(data, random))
        out.unlink(missing_ok=True)
        with suppress(InputError):
            report = jaxcpi.scan(path, secret=["label=1", "mean(label)"], clean=out if turn % 4 == 0 else None)
            json.dumps(report, allow_nan=False), str(report)
            yield


@pytest.mark.parametrize("name", FILES)
def test_changed_files_are_read_or_refused(tmp_path, name):
    assert 0 < len(list(fuzz(FILES[name], tmp_path / "model", 0, 50))) < 50


LOADING = """
import sys, numpy as np, catboost, lightgbm, xgboost
for kind, path, width in zip(*[iter(sys.argv[1:])] * 3):
    print(path, flush=True)
    x = np.random.default_rng(0).normal(0, 30, (50, int(width))).round()
    try:
        if kind == "lightgbm":
            lightgbm.Booster(model_file=path).predict(x)
        elif kind == "xgboost":
            xgboost.Booster(model_file=bytearray(open(path, "rb").read())).inplace_predict(x, validate_features=False)
        else:
            model = catboost.CatBoost().load_model(path, "json" if open(path, "rb").read(1) == b"{" else "cbm")
            model.predict(np.resize(x, (50, len(model.feature_names_))).astype(int))
    except Exception:
        pass
"""


def load_what_passes(data, folder, seed, turns):
    """Returns how many changed files passed, after their library has loaded and run them in a process of its own."""
    random, arguments = np.random.default_rng(seed), []
    for turn in range(turns):
        (path := folder / f"{seed}-{turn}").write_bytes(mutated(data, random))
        with suppress(InputError):
            features = open_forest(path).features
            arguments += [kind_of(path), str(path), str(min(features, 99))]
    loaded = subprocess.run([sys.executable, "-c", LOADING, *arguments], capture_output=True, timeout=120)
    assert loaded.returncode == 0, (loaded.stdout.splitlines()[-1], loaded.stderr[-300:])
    return len(arguments) // 3


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_many_more_changed_files_crash_neither_jaxcpi_nor_their_library(tmp_path, name):
    assert list(fuzz(FILES[name], tmp_path / "model", 1, 400))
    assert not name.startswith(BOOSTING) or load_what_passes(FILES[name], tmp_path, 2, 600)


@pytest.mark.parametrize("name", FILES)
def test_cut_files_are_refused(tmp_path, name):
    for share in (0.001, 0.02, 0.3, 0.6, 0.97):
        (tmp_path / "model").write_bytes(FILES[name][: int(share * len(FILES[name]))])
        with pytest.raises(InputError):
            jaxcpi.scan(tmp_path / "model")


@pytest.mark.parametrize("name", FILES)
def test_the_content_decides_and_not_the_name(tmp_path, name):
    (tmp_path / "model.pkl").write_bytes(FILES[name])
    assert kind_of(tmp_path / "model.pkl") == (
        name.partition("-")[0] if "torch" not in name else name.rpartition(".")[2]
    )


def chain(left, right):
    lines = {"num_leaves": [len(left) + 1], "num_cat": [0], "left_child": left, "right_child": right}
    lines |= dict.fromkeys(("split_feature", "threshold"), [0] * len(left)) | {"leaf_value": [0] * (len(left) + 1)}
    head = "tree\nnum_class=1\nlabel_index=0\nmax_feature_idx=0\nfeature_names=x\nfeature_infos=[0:1]\n\nTree=0\n"
    return (
        head
        + "".join(f"{key} ={' '.join(map(str, values))}\n".replace(" =", "=") for key, values in lines.items())
        + "\n\nend of trees\n"
    ).encode()


def with_first_tree(**changes):
    stored = json.loads(FILES["xgboost-2.1.4-classes.json"])
    stored["learner"]["gradient_booster"]["model"]["trees"][0] |= changes
    return json.dumps(stored).encode()


def zipped(members):
    with zipfile.ZipFile(out := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return out.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"age,housing\n41,1\n", "no model that jaxcpi knows"),
        (b'{"age": 41}', "no model that jaxcpi knows"),
        *((pickle.dumps({"a": len}, protocol), r"is a pickle.*jaxcpi.scan\(model\)") for protocol in range(6)),
        (zipped({"model/data.pkl": b""}), "is a pickle"),
        (gzip.compress(b"tree\n"), "is compressed"),
        (b"binf\0\0\0?", "old binary format"),
        (b'{"name":"tree","version":"v4"}', "is a dump"),
        (chain([1, 0], [-1, -2]), "form a cycle"),
        (chain([-1, 2, 1], [-2, -3, -4]), "form a cycle"),
        (chain([5], [-1]), "leads out of its tree"),
        (chain([*range(1, 3000), -3001], list(range(-1, -3001, -1))), "past the limit of 1,000 levels"),
        (chain([-1], [-2]).replace(b"num_leaves=2", b"num_leaves=2000000000"), "past the limit of 20,000,000 nodes"),
        (with_first_tree(left_children=[1, 0, 5, -1, -1, -1, -1]), "form a cycle"),
        (with_first_tree(split_indices=[70, 0, 0, 0, 0, 0, 0]), "input that the model does not have"),
        (b'{"learner":' + b"[" * 100_000, "nested too deeply"),
        (b"{L" + (7).to_bytes(8) + b"learner" + (b"[#L" + (1).to_bytes(8)) * 100_000, "nested too deeply"),
        (b"{L" + (7).to_bytes(8) + b"learner[#L" + (2**60).to_bytes(8), "length at byte"),
        (zipped({"schema.json": "[" * 100_000}), "nested too deeply"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
@pytest.mark.parametrize("use", [jaxcpi.scan, open_forest])
def test_what_cannot_be_read_gets_its_own_message(tmp_path, use, content, message):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(InputError, match=f"{message}|but of the kind skops"):
        use(tmp_path / "model")


def test_what_is_no_file_or_too_large_is_refused_unread(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(tmp_path / "huge", "wb") as file:
        file.write(b"tree\n")
        file.truncate(damage.MOST_BYTES + 1)
    for name, message in {
        "pipe": "not a plain file",
        "absent": "No such file",
        "huge": "limit of 500 MB",
        "": "folder",
    }.items():
        with pytest.raises(InputError, match=message):
            jaxcpi.scan(tmp_path / name)


def test_a_skops_file_runs_nothing_that_it_names(tmp_path, monkeypatch):
    (tmp_path / "loud.py").write_text("raise SystemExit('imported')")
    monkeypatch.syspath_prepend(tmp_path)
    schema = {"__loader__": "ObjectNode", "__module__": "loud", "__class__": "Model"}
    (tmp_path / "model").write_bytes(zipped({"schema.json": json.dumps(schema)}))
    assert jaxcpi.scan(tmp_path / "model")["statements"] == []


def test_lightgbms_text_with_other_line_ends_is_scanned_but_not_handed_to_lightgbm(tmp_path):
    (tmp_path / "model").write_bytes(FILES[NAMES[0]].replace(b"\n", b"\r\n"))
    assert jaxcpi.scan(tmp_path / "model")["rows"] == 1000
    with pytest.raises(InputError, match="line ends"):
        open_forest(tmp_path / "model")


def test_ubjson_is_written_as_it_was_read():
    stored = ubjson.loads(FILES["xgboost-2.1.4-binary.ubj"])
    np.testing.assert_equal(ubjson.loads(ubjson.dumps(stored)), stored)
