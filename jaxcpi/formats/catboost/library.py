"""Fitting and running CatBoost's models. See ``jaxcpi.formats.signature.Library``."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit, softmax

from jaxcpi.formats.catboost.hashes import hash_in_counter, hashes_of
from jaxcpi.formats.catboost.read import cells_by_hash, column_of, parse, saved
from jaxcpi.formats.damage import contents
from jaxcpi.formats.format import FilePath, import_library
from jaxcpi.formats.links import from_link
from jaxcpi.formats.signature import LabeledRows, Signature

LINKS = {
    **dict.fromkeys(("RMSE", "MAE", "MAPE", "Quantile", "Expectile", "Huber", "Lq", "LogCosh"), "identity"),
    **dict.fromkeys(("Poisson", "Tweedie"), "log"),
    **dict.fromkeys(("Logloss", "CrossEntropy", "Focal", "MultiClass", "MultiClassOneVsAll"), "logit"),
}
"""The objectives that are trained anew."""


def load(path: FilePath) -> Any:
    return import_library("catboost", "catboost").CatBoost().load_model(blob=contents(path))


def model_of(estimator: Any) -> Any:
    return estimator


def predict(model: Any, x: Any, offsets: Any) -> np.ndarray:
    x = x.set_axis(model.feature_names_, axis=1)  # A model that names no inputs calls them 0, 1 and so on.
    margins = np.reshape(model.predict(x, prediction_type="RawFormulaVal", thread_count=1), (len(x), -1))
    loss = json.loads(model.get_metadata()["params"])["loss_function"]["type"]
    if loss == "MultiClassOneVsAll":
        return np.asarray(expit(margins) / expit(margins).sum(axis=1, keepdims=True))
    if margins.shape[1] > 1:
        return np.asarray(softmax(margins, axis=1))
    return from_link(margins if offsets is None else margins + offsets[:, None], LINKS[loss])


def rounds(model: Any) -> int:
    return int(model.tree_count_)


def fit(estimator: Any, rows: LabeledRows, signature: Signature | None, **more: Any) -> None:
    if signature is None:
        estimator.fit(rows.x, rows.y, sample_weight=rows.weights, baseline=rows.offsets)
        return
    if signature.class_names and signature.objective != "CrossEntropy":
        estimator.set_params(class_names=list(signature.class_names))
    estimator.fit(_pool(estimator, rows, signature), **more)
    if signature.threshold is not None:
        estimator.set_probability_threshold(signature.threshold)


def stop_early(
    estimator: Any, rows: LabeledRows, held_out: LabeledRows, patience: int, signature: Signature
) -> dict[str, Any]:
    fit(estimator, rows, signature, eval_set=_pool(estimator, held_out, signature), early_stopping_rounds=patience)
    return {"iterations": estimator.tree_count_, "learning_rate": estimator.learning_rate_}


def reloaded(estimator: Any, path: FilePath) -> Any:
    return type(estimator)().load_model(str(path))


def known_categories(model: Any, texts: Sequence[str]) -> dict[int, set[str]]:
    """For each input of categories whose hashes the model holds, those of ``texts`` that are among them."""
    stored = parse(saved(model))
    inputs = stored["features_info"].get("categorical_features", ())
    hashes = [set(each.get("values") or ()) for each in inputs]
    for identifier, table in stored.get("ctr_data", {}).items():
        if (column := column_of(identifier)) is not None:
            hashes[column] |= set(map(hash_in_counter, cells_by_hash(table)))
    given = hashes_of(list(texts)) if any(hashes) else {}
    return {
        each["flat_feature_index"]: {text for text, number in given.items() if number in own}
        for each, own in zip(inputs, hashes, strict=True)
        if own
    }


def _pool(estimator: Any, rows: LabeledRows, signature: Signature) -> Any:
    return import_library("catboost", "catboost").Pool(
        rows.x.set_axis(list(signature.details["names"]), axis=1),
        rows.y if signature.class_names is None else np.array(signature.class_names)[rows.y],
        cat_features=estimator.get_params().get("cat_features"),
        weight=rows.weights,
        baseline=rows.offsets,
        thread_count=1,
    )
