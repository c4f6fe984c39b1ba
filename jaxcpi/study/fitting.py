"""Fitting one scikit-learn-style estimator, and asking it. Worker processes import this module, so it needs no JAX."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from threadpoolctl import threadpool_limits

from jaxcpi.errors import InputError
from jaxcpi.study.estimator_inputs import library_of, parts_of

_THREADS = ("n_jobs", "nthread", "num_threads", "thread_count")


class NumberedClasses(ClassifierMixin, BaseEstimator):
    """A classifier of any classes, around one that needs them numbered from 0, as XGBoost does."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, x: Any, y: Any) -> Self:
        self.classes_, numbers = np.unique(y, return_inverse=True)
        self.estimator_ = clone(self.estimator, safe=False)
        self.estimator_.fit(x, numbers)
        return self

    def predict_proba(self, x: Any) -> np.ndarray:
        return answers_of(self.estimator_, x, np.arange(len(self.classes_)))

    def predict(self, x: Any) -> np.ndarray:
        return self.classes_[self.predict_proba(x).argmax(axis=1)]  # type: ignore[no-any-return]


def fit_one(estimator: Any, x: Any, y: np.ndarray, seed: int) -> Any:
    """A copy that is fitted on one thread, with a seed of its own."""
    copy = clone(estimator, safe=False)
    given = copy.get_params() if hasattr(copy, "get_params") and hasattr(copy, "set_params") else {}
    libraries = set(map(library_of, parts_of(estimator)))
    changes = {name: seed for name in given if name.split("__")[-1] == "random_state"}
    for name, value in given.items():
        # To scikit-learn, None is one thread. To the boosting libraries, it is all.
        if name.split("__")[-1] in _THREADS and (value is not None or libraries & {"lightgbm", "xgboost"}):
            changes[name] = 1
    if changes:
        copy.set_params(**changes)
    classes = np.unique(y)
    numbered = classes.dtype.kind == "i" and (classes == np.arange(len(classes))).all()
    if ("xgboost" in libraries and not numbered) or not hasattr(copy, "__sklearn_tags__"):
        copy = NumberedClasses(copy)
    with _blamed("could not be fitted"):
        return copy.fit(x, y)


def restore_settings(fitted: Any, estimator: Any) -> None:
    """Undo ``fit_one``'s changes. The seed must not be handed over."""
    wanted = estimator.get_params() if hasattr(estimator, "get_params") else {}
    settings = {name: value for name, value in wanted.items() if name.split("__")[-1] in ("random_state", *_THREADS)}
    for copy in (fitted.estimator, fitted.estimator_) if isinstance(fitted, NumberedClasses) else (fitted,):
        if settings and hasattr(copy, "set_params"):
            copy.set_params(**settings)


def places_of(fitted: Any, values: np.ndarray) -> list[int]:
    """Where each of the estimator's classes is among ``values``."""
    places = {value: place for place, value in enumerate(values.tolist())}
    return [places[value] for value in np.asarray(getattr(fitted, "classes_", values)).tolist()]


def answers_of(fitted: Any, x: Any, values: np.ndarray) -> np.ndarray:
    """A probability for each of the classes ``values``, also for those that the estimator never saw."""
    answers = np.zeros((len(x), len(values)), np.float32)
    with _blamed("could not predict"):
        if hasattr(fitted, "predict_proba"):
            answers[:, places_of(fitted, values)] = fitted.predict_proba(x)
        elif hasattr(fitted, "decision_function"):
            margins = np.asarray(fitted.decision_function(x))
            margins = np.column_stack([np.zeros(len(x)), margins]) if margins.ndim == 1 else margins
            answers[:, places_of(fitted, values)] = softmax(margins, axis=1)
        else:
            answers[:] = np.asarray(fitted.predict(x)).reshape(len(x), 1) == values
    if not (np.abs(answers.sum(axis=1) - 1) < 0.01).all():
        raise InputError("The estimator's answers are not classes, or probabilities that sum to 1.")
    return answers


def fit_and_ask(
    estimator: Any, x: Any, values: np.ndarray, asked: Any, draws: Sequence[tuple[np.ndarray, np.ndarray, int]]
) -> np.ndarray:
    """The answers of one model for each draw of rows, labels and seed. A draw that repeats is fitted once."""
    answers: list[np.ndarray] = []
    with quietly():
        for place, (index, labels, seed) in enumerate(draws):
            if place and _same(draws[place], draws[place - 1]):
                answers.append(answers[-1])
            elif (labels == labels[0]).all():  # Most estimators refuse a single class.
                answers.append(np.eye(len(values), dtype=np.float32)[np.full(len(asked), labels[0])])
            else:
                answers.append(
                    answers_of(fit_one(estimator, x.take(index, axis=0), values[labels], seed), asked, values)
                )
    return np.stack(answers)


def _same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return all(np.array_equal(one, other) for one, other in zip(first, second, strict=True))


@contextmanager
def quietly() -> Iterator[None]:
    """One thread, since each core has a worker, and none of the chatter that a thousand fits would repeat."""
    with threadpool_limits(1), warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


@contextmanager
def _blamed(failure: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split())[:400]
        hint = ' A draw can lack a rare category: set handle_unknown="ignore".' * ("unknown categor" in cause)
        raise InputError(f"The estimator {failure} ({type(error).__name__}: {cause}).{hint}") from error
