"""Fitting and running LightGBM's models. See ``jaxcpi.formats.signature.Library``."""

import inspect
import re
from copy import deepcopy
from typing import Any

import numpy as np

from jaxcpi.formats.format import FilePath, import_library
from jaxcpi.formats.lightgbm.read import file_contents
from jaxcpi.formats.links import from_link
from jaxcpi.formats.signature import LabeledRows, Signature

LINKS = {
    **dict.fromkeys(("regression", "regression_l1", "huber", "fair", "quantile", "mape"), "identity"),
    **dict.fromkeys(("poisson", "gamma", "tweedie"), "log"),
    **dict.fromkeys(("binary", "cross_entropy", "multiclass", "multiclassova"), "logit"),
}
"""The objectives that are trained anew."""


def load(path: FilePath) -> Any:
    text = file_contents(path).decode("utf-8-sig")
    # The loader goes by the trees' sizes in bytes, which a change of line ends spoils. Prediction needs no settings.
    text = re.sub(r"(?m)^tree_sizes=.*\n", "", text, count=1)
    text = re.sub(r"(?s)\nparameters:\n.*\nend of parameters\n", "\n", text, count=1)
    return import_library("lightgbm", "boosting").Booster(model_str=text)


def model_of(estimator: Any) -> Any:
    return estimator.booster_


def predict(model: Any, x: Any, offsets: Any) -> np.ndarray:
    if offsets is None:
        answers = np.reshape(model.predict(x, num_threads=1), (len(x), -1))
        # The probabilities of one class against the rest do not add up to 1.
        return np.asarray(answers / answers.sum(axis=1, keepdims=True)) if answers.shape[1] > 1 else answers
    objective, *options = re.findall(r"(?m)^objective=(.*)", model.model_to_string(num_iteration=1))[0].split(" ")
    margins = model.predict(x, raw_score=True, num_threads=1) + offsets
    for option in options:
        if option == "sqrt":
            margins = margins * np.abs(margins)
        elif option.startswith("sigmoid:"):
            margins = margins * float(option.partition(":")[2])
    return from_link(margins, LINKS[objective])[:, None]


def rounds(model: Any) -> int:
    return int(model.current_iteration())


def fit(estimator: Any, rows: LabeledRows, signature: Signature | None, **more: Any) -> None:
    if signature is not None:
        names, categorical = (list(signature.details[key]) for key in ("names", "categorical"))
        more |= {"feature_name": names, "categorical_feature": categorical}
    estimator.fit(rows.x, rows.y, sample_weight=rows.weights, init_score=rows.offsets, **more)
    if signature is not None and not signature.details["from_frame"]:
        # A model that was fitted on an array takes a frame's category codes as they are. Any other would refuse them.
        estimator.booster_.pandas_categorical = None


def stop_early(
    estimator: Any, rows: LabeledRows, held_out: LabeledRows, patience: int, signature: Signature
) -> dict[str, Any]:
    watched: dict[str, Any] = {"eval_set": [(held_out.x, held_out.y)]}
    if "eval_X" in inspect.signature(estimator.fit).parameters:
        watched = {"eval_X": (held_out.x,), "eval_y": (held_out.y,)}
    if held_out.weights is not None:
        watched["eval_sample_weight"] = [held_out.weights]
    if held_out.offsets is not None:
        watched["eval_init_score"] = [held_out.offsets]
    fit(estimator.set_params(early_stopping_round=patience), rows, signature, **watched)
    return {"n_estimators": estimator.best_iteration_ or estimator.n_estimators}


def reloaded(estimator: Any, path: FilePath) -> Any:
    copy = deepcopy(estimator)
    copy.booster_.model_from_string(file_contents(path).decode())
    return copy
