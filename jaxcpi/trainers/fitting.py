"""Fitting one scikit-learn-style estimator, and asking it. Worker processes import this module, so it needs no JAX."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.base import clone

from jaxcpi.formats.fitted import answers_of, blamed, library_of, parts_of, quietly
from jaxcpi.formats.steps import NumberedClasses

_THREADS = ("n_jobs", "nthread", "num_threads", "thread_count")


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
    with blamed("could not be fitted"):
        return copy.fit(x, y)


def restore_settings(fitted: Any, estimator: Any) -> None:
    """Undo ``fit_one``'s changes. The seed must not be handed over."""
    wanted = estimator.get_params() if hasattr(estimator, "get_params") else {}
    settings = {name: value for name, value in wanted.items() if name.split("__")[-1] in ("random_state", *_THREADS)}
    for copy in (fitted.estimator, fitted.estimator_) if isinstance(fitted, NumberedClasses) else (fitted,):
        if settings and hasattr(copy, "set_params"):
            copy.set_params(**settings)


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
