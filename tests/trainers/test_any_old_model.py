"""Owners' models of every kind: the protected file serves in the old one's place, and carries none of its markers.

Each owner is drawn from a seed, with serving code of its own that knows nothing of jaxcpi.
"""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import catboost
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy import sparse
from scipy.special import softmax

from jaxcpi import InputError
from tests.replacing import card_answers, customers, replaced

ROWS = 1500
LIBRARIES = ("lightgbm", "xgboost", "catboost")
FILES = {"lightgbm": "model.txt", "xgboost": "model.json", "catboost": "model.cbm"}
OBJECTIVES = {
    "lightgbm": {
        "binary": ["binary", "cross_entropy"],
        "classes": ["multiclass", "multiclassova"],
        "quantity": ["regression", "regression_l1", "huber", "quantile"],
        "count": ["poisson", "tweedie"],
    },
    "xgboost": {
        "binary": ["binary:logistic", "reg:logistic", "binary:logitraw"],
        "classes": ["multi:softprob", "multi:softmax"],
        "quantity": ["reg:squarederror", "reg:absoluteerror", "reg:quantileerror"],
        "count": ["count:poisson", "reg:tweedie"],
    },
    "catboost": {
        "binary": ["Logloss", "CrossEntropy", "Focal:focal_alpha=0.25;focal_gamma=2"],
        "classes": ["MultiClass", "MultiClassOneVsAll"],
        "quantity": ["RMSE", "MAE", "Quantile:alpha=0.8"],
        "count": ["Poisson", "Tweedie:variance_power=1.5"],
    },
}
SPELLINGS = {
    "plain": ["basic", "gold", "silver", "trial"],
    "padded": [" basic", " gold ", " silver", " ?"],
    "cased": ["Gold", "gold", "Very High", "LOW"],
    "accented": ["Zürich", "Genève", "Bern", "Chur"],
    "digits": ["1", "2", "3", "10"],
    "integers": [3, 5, 8, 20],
    "booleans": [False, True],
}
TEXT = "confidential"
DIGITS = "7319"
"""Every number that may come from the data ends in these digits, and every free text has that word."""


class Owner(NamedTuple):
    about: str
    table: pd.DataFrame
    serve: Callable[[Any], np.ndarray]
    """From a file to its raw scores on the old inputs, [rows, outputs]."""
    plans: np.ndarray
    file: Any


def draw_owner(seed, folder):
    generator, library = np.random.default_rng(seed), LIBRARIES[seed % 3]

    def pick(choices):
        return list(choices)[generator.integers(len(choices))]

    x, score, _ = customers(seed, ROWS)
    task, container = pick(["binary", *OBJECTIVES[library]]), pick(["frame"] * 3 + ["array", "sparse", "one-hot"])
    objective, spelling = pick(OBJECTIVES[library][task]), pick(SPELLINGS)
    if library == "xgboost" and spelling == "booleans" and container == "frame":
        spelling = "plain"  # XGBoost takes no such categories.
    values = SPELLINGS["integers" if container in ("array", "sparse") else spelling]
    values = list(pick([sorted(values), generator.permutation(np.array(values, object)).tolist()]))
    plans = generator.integers(len(values), size=ROWS)
    x["loans"], x["my plan"] = generator.poisson(0.7, ROWS), np.array(values)[plans]
    score = score + 0.7 * x.loans + np.array([1.5, -1.5, 0.5, -0.5])[plans]
    x["income"] = x.income.mask(generator.random(ROWS) < pick([0, 0.05]))
    label, y, classes = _labels(generator, pick, task, score.to_numpy())
    fed, categorical = _inputs(x, values, container, library, pick)
    file = folder / ("old.json" if library == "xgboost" else "old")
    serve = {"lightgbm": _lightgbm, "xgboost": _xgboost, "catboost": _catboost}[library](
        fed, y, classes, objective, categorical, file
    )
    about = f"{seed}: {library}, {objective}, {container}, {values}, classes {classes}"
    return Owner(about, x.assign(y=label), serve, plans, file)


def _labels(generator, pick, task, score):
    """The label as the table has it, as the model was given it, and the model's classes."""
    if task == "quantity":
        return (y := (10 + score + generator.normal(size=ROWS)).round(2)), y, None
    if task == "count":
        return (y := generator.poisson(np.exp(0.4 * score + 0.5))), y, None
    names = pick([[0, 1], ["bad", "good"], [False, True], [-1, 1]] if task == "binary" else [[0, 1, 2], list("abc")])
    names = generator.permutation(np.array(names, object)).tolist()
    logits = np.column_stack([0 * score, score, -score - 1][: len(names)])
    y = (generator.random((ROWS, 1)) > softmax(logits, axis=1).cumsum(axis=1)).sum(axis=1)
    return np.array(names)[y], y, names


def _inputs(x, values, container, library, pick):
    """What the owner's code feeds the model, and the positions that it declares to be categories."""
    if container == "one-hot":
        return pd.get_dummies(x, columns=["my plan"], drop_first=pick([False, True]), dtype=float), []
    if container == "sparse":
        return sparse.csr_matrix(x.to_numpy(float)), []
    if container == "array":
        return x.to_numpy(float), [] if library == "catboost" else pick([[], [4]])
    if library == "catboost":
        return (x if isinstance(values[0], str) else x.astype({"my plan": str})), [4]
    ordered = library == "lightgbm" and pick([False, False, True])
    return x.astype({"my plan": pd.CategoricalDtype(values, ordered)}), [] if ordered else [4]


def _class_weight(y):
    """Nearly the label's odds, as from a training split."""
    return float(f"{(y == 0).sum() / y.sum():.1f}{DIGITS}")


def _lightgbm(fed, y, classes, objective, categorical, file):
    settings = {"objective": objective, "num_leaves": 8, "verbose": -1, "num_threads": 1, "bagging_freq": 1}
    settings |= {"learning_rate": float(f"0.2{DIGITS}"), "lambda_l2": float(f"1.{DIGITS}"), "seed": int(f"1{DIGITS}")}
    settings |= {"bagging_fraction": float(f"0.9{DIGITS}"), "bin_construct_sample_cnt": int(f"1{DIGITS}")}
    settings |= {"min_data_per_group": 10, "cat_smooth": float(f"1.{DIGITS}"), "max_drop": int(f"1{DIGITS}")}
    settings |= {"num_class": 3} if objective.startswith("multi") else {}
    settings |= {"scale_pos_weight": _class_weight(y)} if objective == "binary" else {}
    settings |= {"alpha": float(f"0.7{DIGITS}")} if objective in ("quantile", "huber") else {}
    text = lightgbm.train(settings, lightgbm.Dataset(fed, y, categorical_feature=categorical), 20).model_to_string()
    text = re.sub(r"(?m)^\[(\w+): \]$", lambda m: m[0] if re.search(_LISTS, m[1]) else f"[{m[1]}: {TEXT}]", text)
    text = re.sub(r"(?m)^\[(metric|tree_learner|monotone_constraints_method): .*", rf"[\1: {TEXT}]", text)
    file.write_text(text.replace("[boosting:", f"[note: {TEXT}]\n[boosting:"), encoding="utf-8")

    def serve(path):
        text = re.sub(r"(?s)\nparameters:.*end of parameters", "", path.read_text(encoding="utf-8"))
        return lightgbm.Booster(model_str=text).predict(fed, raw_score=True, num_threads=1).reshape(ROWS, -1)

    return serve


_LISTS = "constraints$|contri|cegb|by_feature|categorical_feature"


def _xgboost(fed, y, classes, objective, categorical, file):
    settings = {"objective": objective, "max_depth": 3, "nthread": 1, "eta": float(f"0.2{DIGITS}")}
    settings |= {"lambda": float(f"2.{DIGITS}")} | ({"num_class": 3} if objective.startswith("multi") else {})
    settings |= {"scale_pos_weight": _class_weight(y)} if objective == "binary:logistic" else {}
    settings |= {"quantile_alpha": float(f"0.7{DIGITS}")} if "quantile" in objective else {}
    settings |= {"tweedie_variance_power": float(f"1.3{DIGITS}")} if "tweedie" in objective else {}
    settings |= {"base_score": float(f"0.4{DIGITS}")} if objective == "reg:logistic" else {}
    types = {"feature_types": list("qqqqc")} if categorical and isinstance(fed, np.ndarray) else {}
    booster = xgboost.train(settings, xgboost.DMatrix(fed, y, enable_categorical=True, **types), 20)
    booster.set_attr(note=TEXT, scikit_learn=f'{{"note": "{TEXT}"}}', best_score=f"0.{DIGITS}")
    booster.save_model(file)

    def serve(path):
        rows = xgboost.DMatrix(fed, enable_categorical=True, **types)
        return xgboost.Booster({"nthread": 1}, model_file=path).predict(rows, output_margin=True).reshape(ROWS, -1)

    return serve


def _catboost(fed, y, classes, objective, categorical, file):
    settings = {"loss_function": objective, "iterations": 25, "depth": 3, "verbose": 0, "thread_count": 1}
    settings |= {"learning_rate": float(f"0.2{DIGITS}"), "l2_leaf_reg": float(f"2.{DIGITS}"), "one_hot_max_size": 2}
    settings |= {"random_seed": int(f"1{DIGITS}"), "random_strength": float(f"0.1{DIGITS}")}
    settings |= {"allow_writing_files": False, "metadata": {"note": TEXT}, "name": TEXT, "train_dir": TEXT}
    settings |= {"class_weights": [1, _class_weight(y)]} if objective == "Logloss" else {}
    named = objective in ("Logloss", "MultiClass") and isinstance(classes[0], str)
    settings |= {"class_names": classes} if named else {}
    model = catboost.CatBoost(settings).fit(fed, np.array(classes)[y] if named else y, cat_features=categorical)
    if objective == "Logloss":
        model.get_metadata()["binclass_probability_threshold"] = f"0.1{DIGITS}"
    model.save_model(str(file))
    return lambda path: catboost.CatBoost().load_model(str(path)).predict(fed, thread_count=1).reshape(ROWS, -1)


def settings_in(path, library):
    """All of a file but its trees, whose fitted numbers may have any digits."""
    if library == "lightgbm":
        text = path.read_text(encoding="utf-8")
        return re.search("objective=.*", text)[0] + text.partition("\nparameters:")[2]
    if library == "xgboost":
        return path.read_text(encoding="utf-8").rpartition('"objective"')[2] + path.read_text()[:200]
    metadata = dict(catboost.CatBoost().load_model(str(path)).get_metadata())
    return " ".join(text for name, text in metadata.items() if name not in ("training", "model_guid"))


def outcome(seed, folder):
    """``replaced`` or ``refused``. A replacement that is wrong fails an assertion."""
    owner, library = draw_owner(seed, folder), LIBRARIES[seed % 3]
    table = owner.table
    if seed % 2:
        table.to_csv(table := folder / "table.csv", index=False)
    try:
        result = replaced(table, folder, model=owner.file)
    except InputError as error:
        return f"refused, {owner.about}: {error}"
    old, new = owner.serve(owner.file), owner.serve(path := result.folder / FILES[library])
    assert old.shape == new.shape, owner.about
    before, after = ((each - each.mean(axis=0)).ravel() for each in (old, new))
    assert np.corrcoef(before, after)[0, 1] > 0.9 and 0.75 < after.std() / before.std() < 1.33, owner.about
    for group in (owner.plans, owner.table.owner, owner.table.loans > 0):
        gaps = pd.DataFrame(new - old).groupby(np.asarray(group)).mean()
        assert gaps.abs().max(axis=None) < 0.35 * before.std(), owner.about
    assert result.reproduction["reproduced"], (owner.about, result.reproduction)

    marker = rf"\.\d?{DIGITS[:3]}|\b1{DIGITS}\b"
    assert TEXT in owner.file.read_bytes().decode("latin-1") and TEXT.encode() not in result.contents, owner.about
    assert re.search(marker, settings_in(owner.file, library)), owner.about
    assert not re.search(marker, settings_in(path, library)), owner.about

    wanted = result.release.answers(result.release.transform(owner.table[:200]))
    shown = card_answers(result.folder, owner.table[:200])[-1]
    if not re.search("logitraw|softmax|ova|OneVsAll", owner.about):  # These answer with no probabilities.
        assert np.isclose(np.sort(shown)[:, -1:, None], wanted[:, None], 1e-4, 1e-5).any(axis=2).all(), owner.about
    return "replaced"


@pytest.mark.parametrize("seeds", [range(18), pytest.param(range(1000, 1160), marks=pytest.mark.slow)])
def test_an_old_model_is_replaced_or_refused_and_never_silently_wrong(tmp_path, seeds):
    outcomes = []
    for seed in seeds:
        (folder := tmp_path / str(seed)).mkdir()
        outcomes.append(outcome(seed, folder))
    assert outcomes.count("replaced") >= 0.9 * len(seeds), [each for each in outcomes if each != "replaced"]
