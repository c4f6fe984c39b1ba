"""The outsider's check: many small shares at two rates, opened without jaxcpi, and every stored number tried.

A number may tell the rates apart only where no proof is claimed, and the audit's attacker is shown that number too.
"""

import json
import re
from collections import Counter

import joblib
import numpy as np
import onnx
import pandas as pd
import pytest
from catboost import CatBoost
from safetensors.numpy import load_file
from scipy.stats import mannwhitneyu, rankdata
from sklearn.calibration import CalibratedClassifierCV
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from xgboost import XGBClassifier

from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.synthetic import loan_book
from jaxcpi.defenses.registry import DEFENSES
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.share.folder import write_share
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.protect import shared_model
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.trainers import class_settings, template
from jaxcpi.trainers.registry import TRAINERS
from tests.trainers.test_contract import KINDS, pictures

# With so many at each rate, one number that parts them cleanly stands out among 100,000.
SHARES, RATES, ROWS, ALPHA = 15, (0.35, 0.65), 600, 0.002
FEW = {"shadows": 16}
SMALL = {
    "dshare": FEW | {"approximate": False, "rounds": 1},
    "unlearn": FEW,
    "adversarial": FEW | {"rounds": 1},
    "adversarial-plus": FEW | {"rounds": 1},
    "ctgan": {"epochs": 1},
}


def numbers_in(folder):
    """Every number of every file, by a name of its own, and each array's mean by column."""
    found = {}

    def add(name, value, depth=0):
        if hasattr(value, "shape") and np.asarray(value).dtype.kind in "biuf":
            array = np.asarray(value, float)
            found.update({f"{name}[{place}]": number for place, number in enumerate(array.ravel()[:3000])})
            found[f"{name} size"] = array.size
            if array.ndim == 2 and array.size:
                add(f"{name} mean", array.mean(axis=0))
        elif isinstance(value, int | float):
            found[name] = float(value)
        elif isinstance(value, str):
            add(name, np.array(re.findall(r"\d+\.?\d*(?:e-?\d+)?", value), float))
        elif isinstance(value, dict | list | tuple):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                add(f"{name}.{key}", item, depth + 1)
        elif hasattr(value, "__dict__") and depth < 40 and not callable(value):
            add(name, vars(value), depth + 1)

    for path in folder.iterdir():
        if path.name == "manifest.json":  # Its hashes follow from the other files.
            continue
        if path.suffix == ".onnx":
            model, met = onnx.load(path), Counter()
            add(path.name, {entry.key: entry.value for entry in model.metadata_props})
            add(path.name, [onnx.numpy_helper.to_array(tensor) for tensor in model.graph.initializer])
            for node in model.graph.node:
                met[node.op_type] += 1
                for attribute in node.attribute:
                    numbers = [attribute.f, attribute.i, *attribute.floats, *attribute.ints]
                    add(f"{path.name}.{node.op_type}{met[node.op_type]}.{attribute.name}", np.array(numbers))
        elif path.suffix == ".safetensors":
            add(path.name, load_file(path))
        elif path.suffix == ".joblib":
            add(path.name, joblib.load(path))
        elif path.suffix == ".json":
            add(path.name, json.loads(path.read_text()))
        elif path.suffix == ".cbm":
            CatBoost().load_model(str(path)).save_model(str(text := folder.with_suffix(".json")), format="json")
            add(path.name, json.loads(text.read_text()))
        elif path.suffix == ".jaxexport":
            from jax import export

            add(path.name, export.deserialize(bytearray(path.read_bytes())).mlir_module())
        else:
            add(path.name, path.read_text())
    return found


def table(generator, rate):
    frame = loan_book(generator, ROWS, rate)
    return frame.assign(arrears=(frame.arrears == "yes") * 1).drop(columns=["region", "channel"])


def telling(folder, defense, settings, make=table, secret="arrears=1", read=True):
    """The names of the numbers that part the rates and should not. ``settings`` may be a function of the table."""
    outside, inside = [], []
    # The rates take turns, or a file's time of writing would part them.
    for number, rate in enumerate(np.tile(RATES, SHARES)):
        data = make(np.random.default_rng(number), rate)
        dataset = load_dataset(data, Question(secrets=(secret,), label="accepts", between=((0.25, 0.75),)), None)
        given = settings(data) if callable(settings) else settings
        plan = plan_of(dataset, StudySettings(seed=number, rows=256, epochs=2, learning_rate=0.01, **given))
        choice = choose(defense, changes=SMALL.get(defense))
        release = shared_model.train_shared(plan, plan.build(Runtime(), choice))[0]
        assert write_share(folder / str(number), release, dataset, {}, None).runnable
        outside.append(numbers_in(folder / str(number)))
        weights = {} if release.params is None else load_file(folder / str(number) / "weights.safetensors")
        inside.append(
            {**release.numbers, **{(name, at): n for name, a in weights.items() for at, n in enumerate(a.ravel())}}
        )
    stored, seen = (
        pd.DataFrame([{str(name): n for name, n in one.items()} for one in each]).fillna(0)
        for each in (outside, inside)
    )
    stored = stored.loc[:, stored.nunique() > 1]
    assert stored.shape[1] > 5
    probabilities = mannwhitneyu(stored[::2], stored[1::2], method="exact").pvalue
    parting = stored.loc[:, probabilities * stored.shape[1] < ALPHA]
    if choice.has_proof or not read:
        return list(parting)
    # A converter may store a number's inverse or its logit, which keeps the order of the shares.
    ranks = rankdata(seen, axis=0)
    orders = {order.tobytes() for order in (*ranks.T, *(2 * SHARES + 1 - ranks).T)}
    return [name for name in parting if rankdata(parting[name]).tobytes() not in orders]


def scaled(*steps):
    return {"estimator": make_pipeline(*steps, StandardScaler(), LogisticRegression())}


OWN = {
    "pipeline": scaled(),
    "pickled pipeline": scaled(FunctionTransformer(np.cbrt)),
    "neighbors": {"estimator": GridSearchCV(KNeighborsClassifier(), {"n_neighbors": [3]}, cv=2)},
}
FEW_TREES = {"random-forest": "n_estimators", "gradient-boosting": "n_estimators", "hist-gradient-boosting": "max_iter"}
FEW_TREES |= {"xgboost": "n_estimators", "lightgbm": "n_estimators", "catboost": "iterations"}
SHARING = [name for name in DEFENSES if name != "laplace"]  # It changes answers, which no file can hold.
ON_ROWS = ("none", "equalize", "noisy-label", "resample")
CASES = [(kind, "equalize") for kind in KINDS | OWN]
CASES += [("cnn" if name == "mirror" else "mlp", name) for name in SHARING if name != "equalize"]
CASES += [
    (kind, name)
    for kind in KINDS | OWN
    for name in ON_ROWS
    if name == "none" or (kind == "pipeline" and name != "equalize")
]


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "defense"), dict.fromkeys(CASES))
def test_no_stored_number_tells_what_the_audit_would_not(tmp_path, monkeypatch, kind, defense):
    if kind in FEW_TREES:
        entry = TRAINERS[kind]
        monkeypatch.setitem(TRAINERS, kind, entry._replace(settings=(*entry.settings, (FEW_TREES[kind], 8))))
    if defense == "ctgan":
        pytest.importorskip("ctgan")
    images = {"make": lambda generator, rate: pictures(generator, ROWS, rate), "secret": "arrears=yes"}
    assert telling(tmp_path, defense, (KINDS | OWN)[kind], **images if kind == "cnn" else {}) == []


@pytest.fixture
def unguarded(monkeypatch):
    monkeypatch.setattr(shared_model, "last_check", lambda *_: ())
    monkeypatch.setattr(template, "_unfrozen", lambda estimator, _: estimator)


@pytest.mark.slow
def test_it_catches_a_standardized_table(tmp_path, unguarded):
    def make(generator, rate):
        frame = table(generator, rate)
        return frame.assign(arrears=(frame.arrears - frame.arrears.mean()) / frame.arrears.std())

    assert "encoder.json.columns.5.mean" in telling(tmp_path, "equalize", KINDS["mlp"], make, "arrears>0")


@pytest.mark.slow
def test_it_catches_a_frozen_model(tmp_path, unguarded):
    def frozen(frame):
        fitted = scaled()["estimator"].fit(frame.drop(columns="accepts"), frame.accepts)
        return {"estimator": CalibratedClassifierCV(FrozenEstimator(fitted))}

    assert any("mean_[5]" in name or "offset" in name for name in telling(tmp_path, "equalize", frozen))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), [("pipeline", "offset"), ("neighbors", "mean[5]")])
def test_it_catches_a_scaler_or_stored_rows_that_an_audit_of_answers_would_miss(tmp_path, kind, name):
    assert any(name in found for found in telling(tmp_path, "noisy-label", OWN[kind], read=False))


@pytest.mark.slow
@pytest.mark.parametrize("defense", ["none", "equalize"])
def test_it_catches_a_base_value_and_a_class_weight_from_the_label(tmp_path, unguarded, monkeypatch, defense):
    def make(generator, rate):
        frame = table(generator, rate)
        return frame.assign(accepts=frame.pop("arrears")).drop(columns="arrears", errors="ignore")

    def boosted(frame):
        odds = 1 / frame.accepts.mean() - 1 if defense == "equalize" else None
        return {"estimator": XGBClassifier(n_estimators=2, scale_pos_weight=odds)}

    monkeypatch.setattr(class_settings, "_uneven_settings", lambda *_: ())
    assert any("base_values" in name for name in telling(tmp_path, defense, boosted, make, "accepts=1", read=False))
