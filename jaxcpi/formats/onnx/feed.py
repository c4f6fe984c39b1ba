"""A table's column in the form that an ONNX model's input takes."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcpi.errors import InputError
from jaxcpi.tables.frames import as_text
from jaxcpi.tables.numbers import parse_number
from jaxcpi.tables.spelling import find_name, quoted, suggestion, truth, value_key
from jaxcpi.tables.table import Table


def find_column(name: str, table: Table) -> str:
    """The column that an input stands for. skl2onnx turns signs in a name into _, and puts one before a digit."""
    names = list(table.kinds)
    cleaned = {re.sub(r"^(?=\d)|[^\w+]", "_", column): column for column in names}
    if (found := name if name in names else cleaned.get(name) or find_name(name, names)) is None:
        raise InputError(
            f"The model needs the column {quoted(name)}, which the data does not have. "
            + suggestion(name, names, "columns")
        )
    return found


def numbers(table: Table, name: str, rows: Any, dtype: np.dtype[Any]) -> NDArray[Any]:
    cells = table.frame[name].iloc[rows]
    if cells.dtype.kind == "M":
        raise InputError(f"The model needs numbers in column {quoted(name)}, but it holds dates.")
    if cells.dtype.kind in "iuf":
        values = cells.to_numpy(np.float64, na_value=np.nan)
    else:
        column = as_text(cells).array
        values = np.array([*(_number(text, name) for text in column.categories), np.nan])[column.codes]
    if dtype.kind != "f" and (values % 1 != 0).any():
        raise InputError(f"The model needs whole numbers in column {quoted(name)}, with none missing.")
    with np.errstate(over="ignore"):
        return values.astype(dtype)


def _number(text: str, name: str) -> float:
    value = parse_number(text)[0] if (said := truth(text)) is None else float(said)
    if np.isnan(value):
        raise InputError(f"The model needs numbers in column {quoted(name)}, but it has {quoted(text)}.")
    return value


def texts(table: Table, name: str, rows: Any, known: Collection[str]) -> NDArray[np.object_]:
    """The column's text, spelled as in ``known``: a converted encoder tells " Private" from "private"."""
    read = table.frame[name].iloc[rows]
    source = read if table.cells is None else table.cells[name].iloc[rows]
    spellings = {value_key(text): text for text in sorted(known)}
    if table.kinds[name] == "category" and not isinstance(source.dtype, pd.CategoricalDtype):
        source = read
    column = as_text(source).array
    written = column.categories.tolist()
    is_known = np.array([*(text in known for text in written), False])[column.codes]
    spelled = [text if text in known else spellings.get(value_key(text), text) for text in written]
    values = np.array([*spelled, ""], object)[column.codes]
    values[read.isna().to_numpy() & ~is_known] = missing_text(known)
    return values


def missing_text(known: Collection[str]) -> str:
    """scikit-learn's encoders make a category of a missing value, which skl2onnx then calls "nan" or "None"."""
    return next((text for text in ("", "nan", "None") if text in known), "")


def iso_dates(table: Table, name: str, rows: Any) -> NDArray[np.object_]:
    return np.datetime_as_string(table.frame[name].iloc[rows].to_numpy("datetime64[s]")).astype(object)
