"""scikit-learn-style estimators and pipelines."""

from typing import Any

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.trainers.host import HostTrainer
from jaxcpi.trainers.table import Training


def make(dataset: Dataset, training: Training) -> HostTrainer:
    estimator = training.estimator
    _check(estimator)
    own = {"model": type(estimator).__name__, "estimator": _text(estimator), "own": "estimator"}
    named = {"model": training.name, "estimator": training.name, "own": None}
    return HostTrainer(dataset, estimator, (own if training.name is None else named) | {"hidden": None})


def _check(estimator: Any) -> None:
    if isinstance(estimator, type) or not all(hasattr(estimator, method) for method in ("fit", "predict")):
        given = f"the class {estimator.__name__}" if isinstance(estimator, type) else f"a {type(estimator).__name__}"
        raise InputError(f"estimator= takes an object with fit and predict, such as LogisticRegression(), not {given}.")
    last = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
    if hasattr(last, "__sklearn_tags__") and last.__sklearn_tags__().estimator_type not in ("classifier", None):
        raise InputError(f"{type(last).__name__} is not a classifier, and only classifiers are audited.")


def _text(estimator: Any) -> str:
    """scikit-learn's own text names the settings. Any other might hold an address in memory, or data."""
    return " ".join(repr(estimator).split()) if hasattr(estimator, "_repr_html_inner") else type(estimator).__name__
