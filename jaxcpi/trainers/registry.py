"""Every trainer that has a name. This module imports none of them, so reading it needs no JAX.

A trainer's module has ``make(dataset, training) -> Trainer``.
"""

from dataclasses import dataclass, replace
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxcpi.errors import InputError
from jaxcpi.formats.format import import_library

if TYPE_CHECKING:
    from jaxcpi.data.dataset import Dataset
    from jaxcpi.data.groups import Question
    from jaxcpi.tables.options import ReadOptions
    from jaxcpi.trainers.trainer import Trainer


@dataclass(frozen=True, kw_only=True)
class Training:
    """What the user said about the kind of model."""

    model: Any = None
    estimator: Any = None
    hidden: tuple[int, ...] | None = None
    train: Any = None
    start: Any = None
    known_seed: bool = False
    encoded: bool = False
    """Whether the model is meant for jaxcpi's encoding, even where it could take the columns as they are."""
    cuts: tuple[tuple[str, float], ...] = ()
    """Columns of numbers, each with a value above which the attacker counts a tree's rows, besides the secrets'."""
    trees_together: bool = True
    """Whether the attacker combines the counts of different trees. Checkpoints of format 2 lack those figures."""
    name: str | None = None
    """As the user spelled it, if the trainer was asked for by name."""


class TrainerEntry(NamedTuple):
    module: str
    estimator: str | None = None
    """A library's class, with its module. For a regression, its regressor is taken."""
    settings: tuple[tuple[str, Any], ...] = ()
    """What differs from the library's defaults."""
    encoded: bool = False


TRAINERS = {
    "logistic": TrainerEntry("convex", "sklearn.linear_model.LogisticRegression", (("max_iter", 1000),), encoded=True),
    "decision-tree": TrainerEntry("estimator", "sklearn.tree.DecisionTreeClassifier"),
    "random-forest": TrainerEntry("estimator", "sklearn.ensemble.RandomForestClassifier"),
    "gradient-boosting": TrainerEntry("estimator", "sklearn.ensemble.GradientBoostingClassifier"),
    "hist-gradient-boosting": TrainerEntry("estimator", "sklearn.ensemble.HistGradientBoostingClassifier"),
    "xgboost": TrainerEntry("estimator", "xgboost.XGBClassifier"),
    "lightgbm": TrainerEntry("estimator", "lightgbm.LGBMClassifier", (("verbose", -1),)),
    "catboost": TrainerEntry("estimator", "catboost.CatBoostClassifier", (("verbose", 0),)),
}


def load_for(training: Training, data: Any, question: "Question", reading: "ReadOptions | None") -> "Dataset":
    """The data set with the task and the input columns that the model takes."""
    from jaxcpi.data.loading import load_dataset

    return getattr(training.model, "load_dataset", load_dataset)(data, question, reading)


def make_trainer(dataset: "Dataset", training: Training) -> "Trainer":
    module = "function" if training.train is not None else "estimator" if training.estimator is not None else "network"
    module = "model_file" if hasattr(training.model, "layout_in") else module
    for role in ("weight", "offset"):
        if module == "network" and role in dataset.roles:
            raise InputError(
                f"A neural network is not trained with --{role} here. Use it with a model's file, with --train, or "
                "with an estimator, such as --estimator lightgbm."
            )
    if isinstance(name := training.estimator, str):
        module, training = (entry := _entry(name)).module, replace(training, name=name)
        estimator = new_estimator(name, bool(dataset.classes)) if module == "estimator" else None
        training = replace(training, estimator=estimator, encoded=entry.encoded)
    return import_module(f"jaxcpi.trainers.{module}").make(dataset, training)  # type: ignore[no-any-return]


def _entry(name: str) -> TrainerEntry:
    """By its own name, or by its class's."""
    wanted = name.strip().lower().replace("_", "-")
    for own, entry in TRAINERS.items():
        if wanted in (own, (entry.estimator or own).rpartition(".")[2].lower()):
            return entry
    raise InputError(f"There is no estimator {name!r}. The estimators are {', '.join(TRAINERS)}.")


def new_estimator(name: str, classes: bool) -> Any:
    if (entry := _entry(name)).estimator is None:
        return None
    module, _, kind = entry.estimator.rpartition(".")
    kind = kind if classes else kind.replace("Classifier", "Regressor").replace("LogisticRegression", "Ridge")
    return getattr(import_library(module, "catboost" if module == "catboost" else "boosting"), kind)(
        **dict(entry.settings)
    )
