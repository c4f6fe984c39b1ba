"""Fitting and running XGBoost's models. See ``jaxcpi.formats.signature.Library``."""

import json
from copy import deepcopy
from typing import Any

import numpy as np
from scipy.special import softmax

from jaxcpi.formats.damage import contents
from jaxcpi.formats.format import FilePath, import_library
from jaxcpi.formats.links import from_link
from jaxcpi.formats.signature import LabeledRows, Signature

LINKS = {
    **dict.fromkeys(("reg:squarederror", "reg:squaredlogerror", "reg:pseudohubererror"), "identity"),
    **dict.fromkeys(("reg:absoluteerror", "reg:quantileerror"), "identity"),
    **dict.fromkeys(("count:poisson", "reg:gamma", "reg:tweedie"), "log"),
    **dict.fromkeys(("binary:logistic", "binary:logitraw", "reg:logistic", "multi:softprob", "multi:softmax"), "logit"),
}
"""The objectives that are trained anew."""


def load(path: FilePath) -> Any:
    data = bytearray(contents(path).removeprefix(b"\xef\xbb\xbf"))
    return import_library("xgboost", "boosting").Booster({"nthread": 1}, model_file=data)


def model_of(estimator: Any) -> Any:
    return estimator.get_booster()


def predict(model: Any, x: Any, offsets: Any) -> np.ndarray:
    described = (
        {} if _has_categories(x) else {"feature_names": model.feature_names, "feature_types": model.feature_types}
    )
    rows = import_library("xgboost", "boosting").DMatrix(
        _as_fed(x), base_margin=offsets, enable_categorical=True, nthread=1, **described
    )
    # Some objectives answer with classes or margins, so all are asked for their margins.
    margins = model.predict(rows, output_margin=True, iteration_range=(0, rounds(model))).reshape(len(x), -1)
    if margins.shape[1] > 1:
        return np.asarray(softmax(margins.astype(float), axis=1))
    return from_link(margins.astype(float), LINKS[json.loads(model.save_config())["learner"]["objective"]["name"]])


def rounds(model: Any) -> int:
    """As XGBoost's scikit-learn interface, which leaves out the trees after the best round."""
    best = model.attr("best_iteration")
    return int(model.num_boosted_rounds() if best is None else int(best) + 1)


def fit(estimator: Any, rows: LabeledRows, signature: Signature | None, **more: Any) -> None:
    if signature is None:
        estimator.fit(rows.x, rows.y, sample_weight=rows.weights, base_margin=rows.offsets)
        return
    details = signature.details
    estimator.set_params(feature_types=None if _has_categories(rows.x) else details["types"])
    estimator.fit(_as_fed(rows.x), rows.y, sample_weight=rows.weights, base_margin=rows.offsets, verbose=False, **more)
    booster = estimator.get_booster()
    booster.feature_names, booster.feature_types = details["names"], details["types"]
    # XGBClassifier and XGBRegressor each refuse a file that names the other. One that names neither suits both.
    booster.set_attr(scikit_learn=json.dumps({"_estimator_type": details["kind"]} if details["kind"] else {}))
    if details["stopped"] and not more:  # Serving code may ask for it.
        booster.set_attr(best_iteration=str(booster.num_boosted_rounds() - 1))
    if "either_missing" in details:
        _send_missing_along(booster, details["either_missing"])


def stop_early(
    estimator: Any, rows: LabeledRows, held_out: LabeledRows, patience: int, signature: Signature
) -> dict[str, Any]:
    watched = {"eval_set": [(_as_fed(held_out.x), held_out.y)]}
    if held_out.weights is not None:
        watched["sample_weight_eval_set"] = [held_out.weights]
    if held_out.offsets is not None:
        watched["base_margin_eval_set"] = [held_out.offsets]
    fit(estimator.set_params(early_stopping_rounds=patience), rows, signature, **watched)
    return {"n_estimators": estimator.best_iteration + 1}


def reloaded(estimator: Any, path: FilePath) -> Any:
    copy = deepcopy(estimator)
    copy.get_booster().load_model(str(path))
    return copy


def _has_categories(x: Any) -> bool:
    return any(dtype == "category" for dtype in x.dtypes)


def _as_fed(x: Any) -> Any:
    """A file that lists no categories takes their codes, and XGBoost would list them if it were given a frame."""
    return x if _has_categories(x) else x.to_numpy(np.float32, na_value=np.nan)


def _send_missing_along(booster: Any, either_missing: tuple[float, tuple[int, ...]]) -> None:
    """At every split of these inputs, send a missing value where this number goes.

    The model then answers the same whether or not serving code passes the number as missing, as a sparse matrix does.
    """
    number, inputs = either_missing
    stored = json.loads(bytes(booster.save_raw("json")))
    for tree in stored["learner"]["gradient_booster"]["model"]["trees"]:
        for node, place in enumerate(tree["split_indices"]):
            if tree["left_children"][node] >= 0 and place in inputs and not tree["split_type"][node]:
                tree["default_left"][node] = int(number < tree["split_conditions"][node])
    booster.load_model(bytearray(json.dumps(stored).encode()))
