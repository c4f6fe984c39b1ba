"""Adding a constant to a fitted estimator's log-odds: in its own intercept if it has one, and else in a wrapper."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from jaxcpi.formats.registry import native_format
from jaxcpi.formats.release import Release
from jaxcpi.formats.sklearn.fitted import places_of
from jaxcpi.formats.sklearn.shifted import ShiftedClassifier, ShiftedModel
from jaxcpi.formats.steps import unwrapped

# Those of linear models, of histogram boosting, and of naive Bayes for counts.
_INTERCEPTS = ("intercept_", "_baseline_prediction", "class_log_prior_")


def shifted_copies(release: Any, shift: np.ndarray) -> Iterator[Release]:
    """``release`` is an ``EstimatorRelease``."""
    fitted, values = release.fitted, release.values
    if len(values):
        shift = shift[places := places_of(fitted, values)]
    for each in _inside(fitted, shift):
        yield replace(release, fitted=each)
    # A wrapper cannot be written as a library's own file, which is what the buyer's code loads.
    if native_format(getattr(fitted, "estimator_", fitted)) is None:
        if not len(values):
            yield replace(release, fitted=ShiftedModel(fitted, shift))
        elif hasattr(fitted, "predict_proba"):
            yield replace(release, fitted=ShiftedClassifier(fitted, shift, values[places]))


def _inside(model: Any, shift: np.ndarray) -> Iterator[Any]:
    # A model of two classes has one score: the second class's log-odds.
    margin = np.diff(shift) if len(shift) == 2 else shift
    if unwrapped(model) is not model:
        yield from (_with(model, estimator_=each) for each in _inside(model.estimator_, shift))
    elif isinstance(getattr(model, "steps", None), list):
        *first, (name, last) = model.steps
        yield from (_with(model, steps=[*first, (name, each)]) for each in _inside(last, shift))
    elif (native := native_format(model)) is not None:
        if find_spec(module := f"jaxcpi.formats.{native.name}.shift"):
            yield from import_module(module).shifted_copies(model, margin)
    else:
        for name in _INTERCEPTS:
            if (old := getattr(model, "__dict__", {}).get(name)) is not None and np.size(old) in (
                len(shift),
                len(margin),
            ):
                amount = shift if np.size(old) == len(shift) else margin
                yield _with(model, **{name: old + amount.reshape(np.shape(old))})


def _with(model: Any, **attributes: Any) -> Any:
    changed = copy(model)
    vars(changed).update(attributes)
    return changed
