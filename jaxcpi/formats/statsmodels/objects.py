"""What statsmodels' objects state. A result keeps its training rows, and one from a formula even after remove_data."""

import re
from typing import Any

import numpy as np

from jaxcpi.formats.objects.part import Part
from jaxcpi.formats.scanning.columns import TracedColumn, add_moments, add_stored_columns, named
from jaxcpi.formats.statement import LABEL_MEAN, SINGLE, STORED_ROWS, ScanResult, Statement, about

_KNOWN = """
    params k_constant nobs wnobs df_resid df_model _df_resid _df_model rank scale cov_kwds mle_settings mle_retvals
    fit_history family data _data_attr _data_in_cache _data_attr_model _init_keys formula
"""
"""Parameters, sizes, the optimizer's log, and the rows themselves, which are read below."""
_GRAM = ("normalized_cov_params", "_wexog_singular_values", "wexog_singular_values")
_TREATMENT = re.compile(r"(?:C\()?(.+?)\)?\[(?:T\.)?(.+)\]")
"""How a formula names the input of one category."""
_WORST_CONDITION = 1e8
_ROWS = "the model's stored rows"


def read(found: ScanResult, part: Part) -> None:
    is_result = {"model", "params"} <= vars(part.value).keys()
    model = vars(part.value).get("model") if is_result else part.value
    if (data := vars(model).get("data")) is None or not hasattr(data, "orig_exog"):
        return
    part.account_for(["model"])
    fields = vars(model)
    x, y = (_first(fields.get(name), getattr(data, f"orig_{name}")) for name in ("exog", "endog"))
    names = vars(data).get("_cache", {}).get("xnames") or list(getattr(data.orig_exog, "columns", ()))
    label = vars(data).get("_cache", {}).get("ynames") or getattr(data.orig_endog, "name", None)
    if isinstance(label, str) and label != "y":  # That is its name for a label without one.
        found.label = label
    if isinstance(x, np.ndarray) and x.ndim == 2:
        found.add_rows(len(x), len(x), _ROWS)
        found.add(Statement(figure=STORED_ROWS, low=len(x), high=len(x), where=f"the {type(model).__name__}'s data"))
        add_stored_columns(found, _columns(found, names, x.shape[1]), x, _ROWS)
        if y is not None and y.size == len(x) == np.size(y if data.orig_endog is None else data.orig_endog):
            _add_label(found, y.ravel())
        part.fields.clear()  # Whatever else it holds was computed from these rows.
        return
    part.fields |= {f"model.{name}": item for name, item in fields.items() if name not in (*_KNOWN.split(), *_GRAM)}
    part.fields |= {f"model.data.{name}": item for name, item in vars(data).items() if name != "_cache"}
    part.account_for([*_KNOWN.split(), "model.data.const_idx"])
    if rows := part.value.__dict__.get("nobs") or fields.get("nobs"):
        found.add_rows(float(rows), float(rows), f"{part.owner}'s nobs")
    elif (free := vars(part.value).get("df_resid")) is not None and is_result:
        rows = float(free + part.value.df_model + part.value.k_constant)
        found.add_rows(rows, rows, f"{part.owner}'s degrees of freedom")
    if is_result and type(model).__name__ == "OLS" and _add_gram(found, part.value, data.const_idx, names):
        part.account_for(_GRAM)
    elif part.fields.pop("normalized_cov_params", None) is not None:
        found.add_unread(f"{part.owner}'s covariance matrix, which follows the columns' means and the label's rate")


def _first(*tables: Any) -> np.ndarray | None:
    return next((np.asarray(each, float) for each in tables if hasattr(each, "shape")), None)


def _columns(found: ScanResult, names: list[Any], count: int) -> list[TracedColumn]:
    texts = map(str, names) if len(names) == count else (f"input {place}" for place in range(count))
    columns = [TracedColumn("_".join(own.groups()) if (own := _TREATMENT.fullmatch(text)) else text) for text in texts]
    return list(named(found, columns))


def _add_label(found: ScanResult, y: np.ndarray) -> None:
    if np.isin(y, (0, 1)).all():
        found.classes = found.classes or ["0", "1"]
        found.add_class_rates([1 - y.mean(), y.mean()], 0, _ROWS, found.classes)
    else:
        found.classes = found.classes or []
        found.add(about(LABEL_MEAN, y.mean(), SINGLE * abs(y).mean(), _ROWS))


def _add_gram(found: ScanResult, result: Any, constant: int | None, names: list[Any]) -> bool:
    """In least squares, the normalized covariance is the inverse of XᵀX. With an intercept, that gives all means."""
    covariance = result.normalized_cov_params
    if constant is None or covariance is None or type(result).__name__ != "OLSResults":
        return False
    scale = np.outer(deviations := np.sqrt(np.diag(covariance)), deviations)
    if not (np.isfinite(correlation := covariance / scale).all() and np.linalg.cond(correlation) < _WORST_CONDITION):
        return False
    gram = np.linalg.inv(correlation) / scale
    rows, others = result.df_resid + len(gram), np.arange(len(gram)) != constant
    if not np.isclose(gram[constant, constant], rows, rtol=1e-6):
        return False
    means, where = gram[constant] / rows, "the covariance of its coefficients"
    columns = [column for column, keep in zip(_columns(found, names, len(gram)), others, strict=True) if keep]
    add_moments(found, columns, means[others], (np.diag(gram) / rows - means**2)[others], where, 1e-6)
    found.classes = found.classes or []
    found.add(about(LABEL_MEAN, means @ result.params, SINGLE * abs(means) @ abs(result.params), where))
    return True
