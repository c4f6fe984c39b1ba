"""The boosting libraries, as one group. Each has a folder with the same modules: read, scan, clean and settings."""

import re
from importlib import import_module
from types import ModuleType
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.formats.forest.nodes import Forest, splits_by_level

BOOSTING = ("lightgbm", "xgboost", "catboost")
PATIENCE = 20
"""Of early stopping, where a file shows that it stopped early, but not after how many rounds."""
# Places, threads, devices, logs, and what the library works out from the data or is told by the frame.
_NOT_COPIED = re.compile(
    r"data$|valid$|output_|input_model|saved_feature|snapshot|forced|parser_config|convert_model|machine|local_listen|"
    r"time_out|num_machines|tree_learner|gpu|device|num_gpu|num_threads|thread_count|task|verbos|logging_level|silent|"
    r"metric|eval_|label_|weight_column|group_column|ignore_column|categorical_feature|cat_features|num_class|"
    r"classes_count|class_names|header|two_round|save_binary|pre_partition|early_stopping|first_metric|od_|use_best|"
    r"best_model|pred|train_dir|allow_writing|save_snapshot|used_ram|start_iteration|num_iteration_predict|force_"
)
_CLASSIFYING = re.compile(r"binary|multi(class|:)|cross_entropy|reg:logistic|Logloss|CrossEntropy|MultiClass")
_RANKING = re.compile(
    r"rank|lambdarank|survival|custom|^none$|Pair|Query|Yeti|Multi(RMSE|Logloss)|Python", re.IGNORECASE
)


def module_of(library: str, name: str) -> ModuleType:
    return import_module(f"jaxcpi.formats.{library}.{name}")


def read_trees(library: str, data: bytes) -> tuple[Any, Forest]:
    """A library's file as its reader parses it, and as trees that are checked to have no cycles."""
    reader = module_of(library, "read")
    forest = reader.forest_in(stored := reader.parse(data))
    splits_by_level(forest)
    return stored, forest


def is_regression(objective: str) -> bool:
    if _RANKING.search(objective):
        raise InputError(f"The model's objective is {objective!r}. Only classifiers and regressions are trained anew.")
    return not _CLASSIFYING.match(objective)


def copied(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if not _NOT_COPIED.match(name)}
