"""The training settings in a file of XGBoost, without those that came from its old rows."""

import json

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.damage import contents, refusing_damage
from jaxcpi.formats.forest.boosters import PATIENCE, copied, is_regression, read_trees
from jaxcpi.formats.forest.nodes import Forest
from jaxcpi.formats.format import FilePath, TrainingSpec, import_library
from jaxcpi.formats.xgboost.read import check_loadable

_MOST_TREES = 1000


def read_settings(path: FilePath) -> TrainingSpec:
    with refusing_damage(path):  # The library's own loader gets only a file that is known to be sound.
        stored, forest = read_trees("xgboost", data := contents(path))
        check_loadable(stored, forest)
    module = import_library("xgboost", "boosting")
    booster = module.Booster(model_file=bytearray(data.removeprefix(b"\xef\xbb\xbf")))
    learner = json.loads(bytes(booster.save_raw("json")))["learner"]
    if (kind := learner["gradient_booster"]["name"]) != "gbtree":
        raise InputError(
            f"The model's booster is {kind}, whose settings its file does not hold. Give it as estimator=."
        )
    objective, stopped = learner["objective"], "best_iteration" in booster.attributes()
    rounds, nodes = booster.num_boosted_rounds(), forest.nodes
    depth, at = 0, forest.roots
    while len(at := at[nodes.feature[at] >= 0]):
        depth, at = depth + 1, np.concatenate([nodes.left[at], nodes.right[at]])
    settings = {
        "objective": objective["name"],
        "n_estimators": _MOST_TREES if stopped else rounds,
        "max_depth": max(depth, 1),
        "learning_rate": _step_size(forest),
        "enable_categorical": True,
    }
    for part in (part for part in objective.values() if isinstance(part, dict)):
        settings |= {name: json.loads(text.replace("(", "[").replace(")", "]")) for name, text in copied(part).items()}
    patience = max(rounds - 1 - int(booster.attr("best_iteration")), PATIENCE) if stopped else None
    coded = {place for place, kind in enumerate(booster.feature_types or ()) if kind == "c"}
    lacking = (
        f"its settings of training. Its trees show a max_depth of {settings['max_depth']} and a learning_rate of "
        f"{settings['learning_rate']:g}, and the rest, such as subsample and constraints, are XGBoost's defaults here"
    )
    regression = is_regression(objective["name"])
    return TrainingSpec(
        estimator_class=module.XGBRegressor if regression else module.XGBClassifier,
        settings=settings,
        regression=regression,
        inputs=forest.features,
        names=booster.feature_names,
        categorical=frozenset(coded),
        patience=patience,
        lacking=lacking,
    )


def _step_size(forest: Forest) -> float:
    """A split holds its own weight as it was, and its leaves hold theirs times the learning rate."""
    nodes = forest.nodes
    splits = np.flatnonzero(nodes.feature >= 0)
    splits = splits[(nodes.feature[nodes.left[splits]] < 0) & (nodes.feature[nodes.right[splits]] < 0)]
    sums = nodes.value * (nodes.weight + 1)
    splits = splits[np.abs(sums[splits]) > 1e-3]
    rate = np.median((sums[nodes.left[splits]] + sums[nodes.right[splits]]) / sums[splits]) if len(splits) else 0.3
    return float(f"{rate:.2g}") if 0 < rate <= 1 else 0.3
