"""An owner's estimator without what it has from earlier rows: frozen steps, fitted state and the label's figures."""

from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.formats.native import NativeModel
from jaxcpi.formats.objects.walk import stored_in
from jaxcpi.formats.sklearn.fitted import library_of, parts_of, settings_of, unfitted_copy
from jaxcpi.formats.steps import NumberedClasses, unwrapped
from jaxcpi.trainers.class_settings import ClassRule, review_class_settings
from jaxcpi.trainers.fit_arguments import role_arguments
from jaxcpi.trainers.fitting import NO_ROLES, RowRoles
from jaxcpi.trainers.input_forms import class_values

_THREADS = ("n_jobs", "nthread", "num_threads", "thread_count")
_SEEDS = ("random_state", "seed", "random_seed")
# Without a seed, these use a fixed one of their own.
_BOOSTING = {"lightgbm", "xgboost", "catboost"}


@dataclass(frozen=True, eq=False)
class EstimatorTemplate:
    estimator: Any
    values: np.ndarray
    """The classes, in the estimator's order."""
    rules: tuple[ClassRule, ...] = ()
    notes: tuple[str, ...] = ()
    violations: tuple[str, ...] = ()
    native: Mapping[str, Any] | None = None
    """If the estimator is fitted inside a ``NativeModel``, that one's other arguments."""
    arguments: Mapping[str, str] = field(default_factory=dict)
    """From a field of ``RowRoles`` to the argument of ``fit`` that takes it."""

    @property
    def fixed_seed(self) -> bool:
        settings = settings_of(self.estimator)
        return any(value is not None for name, value in settings.items() if _last(name) in _SEEDS)

    def fit(self, x: Any, y: np.ndarray, seed: int, roles: RowRoles = NO_ROLES) -> Any:
        return self._fit(x, y, seed, roles, one_thread=True)

    def last_fit(self, x: Any, y: np.ndarray, seed: int, roles: RowRoles = NO_ROLES, *, one_thread: bool) -> Any:
        """The model to hand over, with the owner's settings for threads."""
        fitted, given = self._fit(x, y, seed, roles, one_thread), settings_of(self.estimator)
        if threads := {name: value for name, value in given.items() if _last(name) in _THREADS and one_thread}:
            for each in _estimators_in(fitted):
                _set_threads(each, threads)
        return fitted

    def _fit(self, x: Any, y: np.ndarray, seed: int, roles: RowRoles, one_thread: bool) -> Any:
        """A fitted copy. scikit-learn takes the seed from NumPy's global generator, so no setting has to hold it."""
        fitted, given = unfitted_copy(self.estimator), settings_of(self.estimator)
        libraries = set(map(library_of, parts_of(fitted)))
        changes, passing = {rule.name: rule.worked_out(y, roles.weights) for rule in self.rules}, {}
        for name, value in given.items():
            owner = library_of(given.get(name.rpartition("__")[0], fitted))
            if _last(name) == "random_state" and value is None and owner not in {"sklearn", *_BOOSTING}:
                passing[name] = seed
            # To scikit-learn, None is one thread. To the boosting libraries, it is all.
            if one_thread and _last(name) in _THREADS and (value is not None or owner in _BOOSTING):
                changes[name] = 1
        for part in parts_of(fitted):
            if library_of(part) == "catboost":
                part.set_params(allow_writing_files=False, **{"thread_count": 1} if one_thread else {})
        if changes or passing:
            fitted.set_params(**changes, **passing)
        if self.native is not None:
            return NativeModel(fitted, **self.native).fit(x, y, roles.weights, roles.customers)
        classes = np.unique(y) if len(self.values) else np.arange(0)
        numbered = classes.dtype.kind in "ib" and (classes == np.arange(len(classes))).all()
        if ("xgboost" in libraries and not numbered) or not (
            hasattr(fitted, "__sklearn_tags__") or libraries & _BOOSTING
        ):
            fitted = NumberedClasses(fitted) if len(self.values) else fitted
        fitted.fit(x, y, **{argument: getattr(roles, role) for role, argument in self.arguments.items()})
        for each in _estimators_in(fitted) if passing else ():
            each.set_params(**dict.fromkeys(passing))
        return fitted


def _estimators_in(fitted: Any) -> tuple[Any, ...]:
    """A wrapper holds an unfitted estimator and its fitted copy."""
    return (fitted,) if unwrapped(fitted) is fitted else (fitted.estimator, fitted.estimator_)


def _set_threads(estimator: Any, threads: Mapping[str, Any]) -> None:
    parts = settings_of(estimator)
    for name, value in threads.items():
        owner = parts.get(name.rpartition("__")[0], estimator)
        if library_of(owner) == "xgboost" and _last(name) == "n_jobs":
            # Its set_params would send all settings to the booster again, and spoil constraints that name columns.
            owner.n_jobs = value
            if owner.__sklearn_is_fitted__():
                owner.get_booster().set_param("nthread", value or 0)
        elif library_of(owner) != "catboost":  # It takes no settings once it is fitted.
            owner.set_params(**{_last(name): value})


def template_of(estimator: Any, dataset: Dataset, file_order: np.ndarray | None = None) -> EstimatorTemplate:
    """``file_order`` is given for the estimator of a model's file: the table's classes in that model's order."""
    values = class_values(dataset) if file_order is None else file_order
    unfrozen: list[str] = []
    estimator = unfitted_copy(_unfrozen(estimator, unfrozen))
    notes = [f"{name} had been fitted before. It is fitted anew for every model." for name in dict.fromkeys(unfrozen)]
    violations = [
        f"The estimator holds a {name} that was fitted before, and that jaxcpi cannot fit anew. "
        "Put an unfitted one in its place, as a step of a pipeline."
        for name in dict.fromkeys(stored_in(estimator).fitted[:1])
    ]
    for name, value in settings_of(estimator).items() if dataset.target is not None else ():
        if _last(name) == "base_score" and value is not None and value not in (0, 0.5):
            estimator.set_params(**{name: None})
            notes.append(f"{name} may be the label's mean, so it is worked out anew from each model's rows.")
    review = review_class_settings(estimator, dataset, values, from_file=file_order is not None)
    roles = role_arguments(estimator, dataset)
    if changes := review.changes | roles.changes:
        estimator.set_params(**changes)
    return EstimatorTemplate(
        estimator,
        values,
        tuple(review.rules),
        notes=(*notes, *review.notes, *roles.notes),
        violations=(*violations, *review.violations),
        arguments=roles.arguments,
    )


def _last(name: str) -> str:
    return name.rpartition("__")[2]


def _unfrozen(value: Any, unfrozen: list[str]) -> Any:
    """A copy in which no part keeps its fit through cloning. ``unfrozen`` is given their names."""
    if type(value) in (list, tuple):
        return type(value)(_unfrozen(item, unfrozen) for item in value)
    if type(value) is dict:
        return {key: _unfrozen(item, unfrozen) for key, item in value.items()}
    if isinstance(value, type) or not hasattr(value, "fit") or library_of(value) == "catboost":
        return value
    if type(value).__name__ == "FrozenEstimator":
        unfrozen.append(f"The frozen {type(value.estimator).__name__}")
        return _unfrozen(value.estimator, unfrozen)
    value, state = copy(value), getattr(value, "__dict__", {})
    for name, item in list(state.items()):
        if name.endswith("_") and not name.startswith("__") and item is not None and name not in settings_of(value):
            del vars(value)[name]
            if not hasattr(value, "get_params"):
                unfrozen.append(f"The {type(value).__name__}")
        elif (name, item if isinstance(item, str | bool) else None) in (("cv", "prefit"), ("prefit", True)):
            vars(value)[name] = None if name == "cv" else False
            unfrozen.append(f"A part of the {type(value).__name__}")
        elif not name.startswith("_"):
            vars(value)[name] = _unfrozen(item, unfrozen)
    return value
