"""The training settings in a file of LightGBM, without those that came from its old rows."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

from jaxcpi.formats.damage import refusing_damage
from jaxcpi.formats.forest.boosters import PATIENCE, copied, is_regression, read_trees
from jaxcpi.formats.format import FilePath, TrainingSpec, import_library
from jaxcpi.formats.lightgbm.read import file_contents

_SKLEARN_NAMES = {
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


def read_settings(path: FilePath) -> TrainingSpec:
    with refusing_damage(path):  # The library's own loader gets only a file that is known to be sound.
        _, forest = read_trees("lightgbm", data := file_contents(path))
    module = import_library("lightgbm", "boosting")
    text = data.decode("utf-8-sig")
    with TemporaryDirectory() as folder:
        # Its loader goes by the trees' sizes in bytes, which a change of line ends spoils.
        (copy := Path(folder, "model.txt")).write_bytes(re.sub(r"(?m)^tree_sizes=.*\n", "", text, count=1).encode())
        booster = module.Booster(model_file=copy)  # Before 4.7, one that is made from a string has no settings.
    given, head = booster.params, text.partition("\nTree=")[0]
    objective = given.get("objective") or "".join(re.findall(r"^objective=(\w+)", head, re.MULTILINE)) or "custom"
    trees = booster.current_iteration()
    settings = {_SKLEARN_NAMES.get(name, name): value for name, value in copied(given).items()}
    # The seeds that follow from this one are listed too, and setting it would replace them.
    settings = {name: value for name, value in settings.items() if name != "seed"} | {
        "objective": objective,
        "verbose": -1,
    }
    stopped = settings.setdefault("n_estimators", trees) > trees or given.get("early_stopping_round", 0) > 0
    settings["n_estimators"] = settings["n_estimators"] if stopped else trees
    ranges = re.findall(r"^feature_infos=(.*)", head, re.MULTILINE)[0].split(" ")
    coded = {place for place, info in enumerate(ranges) if not info.startswith("[") and info != "none"}
    return TrainingSpec(
        estimator_class=module.LGBMRegressor if is_regression(objective) else module.LGBMClassifier,
        regression=is_regression(objective),
        settings=settings,
        patience=(given.get("early_stopping_round") or PATIENCE) if stopped else None,
        names=None if forest.names is None else list(forest.names),
        categorical=frozenset(coded | set(forest.categories)),
        inputs=forest.features,
        lacking="class_weight, or the weights of rows" if given else "its settings, besides the number of trees",
    )
