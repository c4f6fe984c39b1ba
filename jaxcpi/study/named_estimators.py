"""The estimators that the command line knows by name. This module imports none of them."""

from importlib import import_module
from typing import Any, NamedTuple

from jaxcpi.errors import InputError


class Entry(NamedTuple):
    module: str
    name: str
    settings: dict[str, Any]
    """What differs from the library's defaults."""


ESTIMATORS = {
    "logistic": Entry("sklearn.linear_model", "LogisticRegression", {"max_iter": 1000}),
    "decision-tree": Entry("sklearn.tree", "DecisionTreeClassifier", {}),
    "random-forest": Entry("sklearn.ensemble", "RandomForestClassifier", {}),
    "gradient-boosting": Entry("sklearn.ensemble", "GradientBoostingClassifier", {}),
    "hist-gradient-boosting": Entry("sklearn.ensemble", "HistGradientBoostingClassifier", {}),
    "xgboost": Entry("xgboost", "XGBClassifier", {}),
    "lightgbm": Entry("lightgbm", "LGBMClassifier", {"verbose": -1}),
}


def resolve(estimator: Any) -> Any:
    """The estimator itself, or a new one for a name from ``ESTIMATORS`` or for that class's own name."""
    if not isinstance(estimator, str):
        return estimator
    wanted = estimator.strip().lower().replace("_", "-")
    entry = next((entry for name, entry in ESTIMATORS.items() if wanted in (name, entry.name.lower())), None)
    if entry is None:
        raise InputError(f"There is no estimator {estimator!r}. The estimators are {', '.join(ESTIMATORS)}.")
    try:
        return getattr(import_module(entry.module), entry.name)(**entry.settings)
    except ImportError:
        raise InputError(f"{wanted} is not installed. In jaxcpi's folder, run: pip install '.[boosting]'") from None
