"""The settings that a boosting library's file holds, without those that it has from its old rows."""

import json
import re
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.trees.forest import Forest

_MOST_TREES = 1000
_PATIENCE = 20
# Places, threads, devices, logs, and what the library works out from the data or is told by the frame.
_NOT_COPIED = re.compile(
    r"data$|valid$|output_|input_model|saved_feature|snapshot|forced|parser_config|convert_model|machine|local_listen|"
    r"time_out|num_machines|tree_learner|gpu|device|num_gpu|num_threads|thread_count|task|verbos|logging_level|silent|"
    r"metric|eval_|label_|weight_column|group_column|ignore_column|categorical_feature|cat_features|num_class|"
    r"classes_count|class_names|header|two_round|save_binary|pre_partition|early_stopping|first_metric|od_|use_best|"
    r"best_model|pred|train_dir|allow_writing|save_snapshot|used_ram|start_iteration|num_iteration_predict|force_"
)
_LIGHTGBM_NAMES = {
    "boosting": "boosting_type",
    "num_iterations": "n_estimators",
    "min_data_in_leaf": "min_child_samples",
    "min_sum_hessian_in_leaf": "min_child_weight",
    "min_gain_to_split": "min_split_gain",
    "bagging_fraction": "subsample",
    "bagging_freq": "subsample_freq",
    "feature_fraction": "colsample_bytree",
    "lambda_l1": "reg_alpha",
    "lambda_l2": "reg_lambda",
    "bin_construct_sample_cnt": "subsample_for_bin",
}
_CLASSIFYING = re.compile(r"binary|multi(class|:)|cross_entropy|reg:logistic|Logloss|CrossEntropy|MultiClass")
_RANKING = re.compile(
    r"rank|lambdarank|survival|custom|^none$|Pair|Query|Yeti|Multi(RMSE|Logloss)|Python", re.IGNORECASE
)


class FromFile(NamedTuple):
    library: str
    regression: bool
    settings: dict[str, Any]
    patience: int | None
    """Of early stopping, if the file's number of trees came from that."""
    names: list[str] | None
    categorical: set[int]
    inputs: int
    lacking: str
    """The settings that the file does not hold."""

    def estimator(self) -> Any:
        prefix = {"lightgbm": "LGBM", "xgboost": "XGB", "catboost": "CatBoost"}[self.library]
        kind = prefix + ("Regressor" if self.regression else "Classifier")
        return getattr(import_module(self.library), kind)(**self.settings)


def settings_in(path: str, library: str, forest: Forest) -> FromFile:
    """``forest`` shows that the file is sound, so the library's own loader may have it."""
    try:
        module = import_module(library)
    except ImportError:
        extra = "catboost" if library == "catboost" else "boosting"
        raise InputError(f"{library} is not installed. In jaxcpi's folder, run: pip install '.[{extra}]'") from None
    with open(path, "rb") as file:
        return {"lightgbm": _lightgbm, "xgboost": _xgboost, "catboost": _catboost}[library](module, file.read(), forest)


def _is_regression(objective: str) -> bool:
    if _RANKING.search(objective):
        raise InputError(f"The model's objective is {objective!r}. Only classifiers and regressions are trained anew.")
    return not _CLASSIFYING.match(objective)


def _copied(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if not _NOT_COPIED.match(name)}


def _lightgbm(module: Any, data: bytes, forest: Forest) -> FromFile:
    text = data.decode("utf-8-sig").replace("\r\n", "\n")
    with TemporaryDirectory() as folder:
        # Its loader goes by the trees' sizes in bytes, which a change of line ends spoils.
        (path := Path(folder, "model.txt")).write_bytes(re.sub(r"(?m)^tree_sizes=.*\n", "", text, count=1).encode())
        booster = module.Booster(model_file=path)  # Before 4.7, one that is made from a string has no settings.
    given, head = booster.params, text.partition("\nTree=")[0]
    objective = given.get("objective") or "".join(re.findall(r"^objective=(\w+)", head, re.MULTILINE)) or "custom"
    trees = booster.current_iteration()
    settings = {_LIGHTGBM_NAMES.get(name, name): value for name, value in _copied(given).items()}
    # The seeds that follow from this one are listed too, and setting it would replace them.
    settings = {name: value for name, value in settings.items() if name != "seed"} | {
        "objective": objective,
        "verbose": -1,
    }
    stopped = settings.setdefault("n_estimators", trees) > trees or given.get("early_stopping_round", 0) > 0
    settings["n_estimators"] = settings["n_estimators"] if stopped else trees
    ranges = re.findall(r"^feature_infos=(.*)", head, re.MULTILINE)[0].split(" ")
    coded = {place for place, info in enumerate(ranges) if not info.startswith("[") and info != "none"}
    return FromFile(
        library="lightgbm",
        regression=_is_regression(objective),
        settings=settings,
        patience=(given.get("early_stopping_round") or _PATIENCE) if stopped else None,
        names=None if forest.names is None else list(forest.names),
        categorical=coded | set(forest.categories),
        inputs=forest.features,
        lacking="class_weight, or the weights of rows" if given else "its settings, besides the number of trees",
    )


def _xgboost(module: Any, data: bytes, forest: Forest) -> FromFile:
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
        settings |= {name: json.loads(text.replace("(", "[").replace(")", "]")) for name, text in _copied(part).items()}
    patience = max(rounds - 1 - int(booster.attr("best_iteration")), _PATIENCE) if stopped else None
    coded = {place for place, kind in enumerate(booster.feature_types or ()) if kind == "c"}
    lacking = (
        f"its settings of training. Its trees show a max_depth of {settings['max_depth']} and a learning_rate of "
        f"{settings['learning_rate']:g}, and the rest, such as subsample and constraints, are XGBoost's defaults here"
    )
    regression = _is_regression(objective["name"])
    return FromFile("xgboost", regression, settings, patience, booster.feature_names, coded, forest.features, lacking)


def _step_size(forest: Forest) -> float:
    """A split holds its own weight as it was, and its leaves hold theirs times the learning rate."""
    nodes = forest.nodes
    splits = np.flatnonzero(nodes.feature >= 0)
    splits = splits[(nodes.feature[nodes.left[splits]] < 0) & (nodes.feature[nodes.right[splits]] < 0)]
    sums = nodes.value * (nodes.weight + 1)
    splits = splits[np.abs(sums[splits]) > 1e-3]
    rate = np.median((sums[nodes.left[splits]] + sums[nodes.right[splits]]) / sums[splits]) if len(splits) else 0.3
    return float(f"{rate:.2g}") if 0 < rate <= 1 else 0.3


def _catboost(module: Any, data: bytes, forest: Forest) -> FromFile:
    if not data.startswith(b"CBM1"):
        raise InputError("This is CatBoost's JSON export. Give its own file, as save_model writes it by default.")
    model = module.CatBoost().load_model(blob=data)
    about = json.loads(dict(model.get_metadata()).get("params", "{}"))
    if "loss_function" not in about:
        raise InputError("The CatBoost file does not hold its settings. Give the estimator in Python, as estimator=.")
    # Only what the owner gave: CatBoost works the rest out anew from the rows.
    given, boosting = about.get("flat_params", {}), about.get("boosting_options", {})
    stopped = model.tree_count_ < boosting.get("iterations", 0)
    loss = about["loss_function"]["type"]
    settings: dict[str, Any] = _copied(given) | {"loss_function": given.get("loss_function", loss), "verbose": 0}
    for name in ("ignored_features", "monotone_constraints"):
        if isinstance(settings.get(name), dict):
            settings[name] = {int(key) if key.isdecimal() else key: value for key, value in settings[name].items()}
    names = list(model.feature_names_)
    return FromFile(
        library="catboost",
        regression=_is_regression(loss),
        settings=settings,
        patience=(given.get("od_wait") or _PATIENCE) if stopped else None,
        names=None if names == list(map(str, range(len(names)))) else names,
        categorical=set(model.get_cat_feature_indices()),
        inputs=len(names),
        lacking="the weights of rows",
    )
