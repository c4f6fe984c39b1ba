"""Asking a fitted scikit-learn-style object. Worker processes import this module, so it needs no JAX."""

import io
import re
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import softmax

from jaxcpi.errors import InputError, OwnCodeError
from jaxcpi.threads import thread_limit

INSTALLED = re.compile(r"[/\\](site-packages|dist-packages|python3\.\d+)[/\\]|^<(frozen|string)")

_READ_COLUMNS = ("ColumnTransformer", "OneHotEncoder", "OrdinalEncoder", "TargetEncoder", "FunctionTransformer")


def parts_of(estimator: Any) -> list[Any]:
    """The estimator, and all those inside it."""
    settings = estimator.get_params() if hasattr(estimator, "get_params") else {}
    return [estimator, *(part for part in settings.values() if hasattr(part, "fit") and not isinstance(part, type))]


def settings_of(estimator: Any) -> dict[str, Any]:
    """The settings that can be changed, with those of the estimators inside it."""
    return estimator.get_params() if hasattr(estimator, "get_params") and hasattr(estimator, "set_params") else {}


def library_of(part: Any) -> str:
    return (part if isinstance(part, type) else type(part)).__module__.partition(".")[0]


def picks_columns(part: Any) -> bool:
    """Whether it picks or encodes columns itself, as a step from outside scikit-learn is taken to."""
    foreign = hasattr(part, "transform") and library_of(part) not in ("sklearn", "imblearn")
    return foreign or any(kind.__name__ in _READ_COLUMNS for kind in type(part).__mro__)


def unfitted_copy(estimator: Any) -> Any:
    from sklearn.base import clone

    if library_of(estimator) == "catboost":  # It copies its settings, which clone takes for a fault.
        return type(estimator)(**deepcopy(estimator.get_params()))
    try:
        return clone(estimator, safe=False)
    except RuntimeError:
        return deepcopy(estimator)


def places_of(fitted: Any, values: np.ndarray) -> list[int]:
    """Where each of the estimator's classes is among ``values``."""
    places = {value: place for place, value in enumerate(values.tolist())}
    classes = getattr(fitted, "classes_", None)
    return [places[value] for value in np.asarray(values if classes is None else classes).tolist()]


def answers_of(fitted: Any, x: Any, values: np.ndarray) -> np.ndarray:
    """A probability for each of the classes ``values``, also for those that the estimator never saw.

    Without classes, a regression's prediction.
    """
    if not len(values):
        with blamed("could not predict"):
            given = fitted.predict(x)
            predictions = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given, float).reshape(
                len(x), 1
            )
        if not np.isfinite(predictions).all():
            raise InputError("The model's predictions are not all finite numbers.")
        return predictions
    answers = np.zeros((len(x), len(values)), np.float32)
    with blamed("could not predict"):
        if hasattr(fitted, "predict_proba"):
            given = fitted.predict_proba(x)
            given = np.asarray(given.detach().cpu() if hasattr(given, "detach") else given).reshape(len(x), -1)
            # A single column is the second class's.
            places = places_of(fitted, values)
            answers[:, places] = np.hstack([1 - given, given]) if (given.shape[1], len(places)) == (1, 2) else given
        elif hasattr(fitted, "decision_function"):
            margins = np.asarray(fitted.decision_function(x))
            margins = np.column_stack([np.zeros(len(x)), margins]) if margins.ndim == 1 else margins
            answers[:, places_of(fitted, values)] = softmax(margins, axis=1)
        else:
            answers[:] = np.asarray(fitted.predict(x)).reshape(len(x), 1) == values
    if not (np.abs(answers.sum(axis=1) - 1) < 0.01).all():
        raise InputError("The estimator's answers are not classes, or probabilities that sum to 1.")
    return answers


@contextmanager
def quietly(threads: int | None = 1) -> Iterator[None]:
    """One thread, since each core has a worker, and none of the chatter that a thousand fits would repeat."""
    with thread_limit(threads), warnings.catch_warnings(), redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        yield


@contextmanager
def blamed(failure: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = " ".join(str(error).partition("Stack trace:")[0].split())[:400]
        hint = ' A draw can lack a rare category: set handle_unknown="ignore".' if "unknown categor" in cause else ""
        if not _in_libraries(error):
            raise OwnCodeError(f"The model {failure}", error) from error
        raise InputError(f"The estimator {failure} ({type(error).__name__}: {cause}).{hint}") from error


def _in_libraries(error: Exception) -> bool:
    files = [frame.filename for frame in traceback.extract_tb(error.__traceback__)]
    return all(
        INSTALLED.search(file) or Path(file).is_relative_to(Path(__file__).parents[1]) or not Path(file).is_absolute()
        for file in files
    )
