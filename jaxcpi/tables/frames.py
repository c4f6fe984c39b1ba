"""Sources whose values already have types: pandas and Polars frames, and Parquet."""

import datetime
import decimal
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcpi.errors import InputError
from jaxcpi.tables import limits
from jaxcpi.tables.cells import Cells, text_column
from jaxcpi.tables.spelling import number_text

_NESTED = (list, dict, tuple, set, bytes, np.ndarray)
_FRACTIONS = (float, np.floating, decimal.Decimal)


def cell_text(value: Any) -> str | None:
    """A typed value as a CSV file would hold it."""
    if isinstance(value, str):
        return value if value.isascii() else value.encode(errors="replace").decode()
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, float | np.floating):
        return None if np.isnan(value) else number_text(float(str(value)))
    if isinstance(value, datetime.datetime):
        return value.replace(tzinfo=None).isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return str(value).encode(errors="replace").decode()


def read_frame(frame: Any) -> Cells:
    if isinstance(frame, pd.DataFrame):
        limits.check_shape(*frame.shape)
        names = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns]
        return typed_cells(names, [frame.iloc[:, place] for place in range(len(names))], "frame")
    if type(frame).__module__.partition(".")[0] == "polars" and hasattr(type(frame), "columns"):
        frame = frame.collect() if hasattr(frame, "collect") else frame
        limits.check_shape(*frame.shape)
        frame = frame.to_arrow()
    if not isinstance(frame, pa.Table):
        raise InputError(f"The data must be a path or a pandas or Polars frame, not a {type(frame).__name__}.")
    return _from_arrow(frame, "frame")


def read_parquet(data: bytes) -> Cells:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(data))
        about, schema = file.metadata, file.schema_arrow
        limits.check_shape(about.num_rows, len(schema))
        limits.check_size(sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups)))
        # A long text that repeats is small in the file. Dictionary encoding keeps it small in memory too.
        texts = [column.name for column in schema if column.type in (pa.string(), pa.large_string())]
        table = parquet.ParquetFile(pa.BufferReader(data), read_dictionary=texts).read()
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise InputError(f"The Parquet file is damaged or cut short ({str(error).splitlines()[0]}).") from None
    table = table.drop_columns([name for name in table.column_names if re.fullmatch(r"__index_level_\d+__", name)])
    cells = _from_arrow(table, "Parquet")
    cells.kinds = {place: kind for place, kind in cells.kinds.items() if cells.names[place] not in texts}
    return cells


def _from_arrow(table: pa.Table, source: str) -> Cells:
    limits.check_shape(*table.shape)
    columns = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        try:
            if pa.types.is_dictionary(column.type):  # Polars has unsigned codes, which pandas refuses.
                column = column.cast(pa.dictionary(pa.int32(), column.type.value_type))
            whole = {column.type: pd.ArrowDtype(column.type)} if pa.types.is_integer(column.type) else {}
            columns.append(column.to_pandas(date_as_object=False, types_mapper=whole.get))
        except (pa.ArrowException, ValueError) as error:
            raise InputError(f"Column {name!r} cannot be read ({error}).") from None
    return typed_cells(table.column_names, columns, source)


def typed_cells(names: list[str], columns: list[pd.Series], source: str) -> Cells:
    cells = Cells([cell_text(name) or "" for name in names], [], {"format": source})
    for place, column in enumerate(columns):
        column = column.reset_index(drop=True)
        if isinstance(column.dtype, pd.SparseDtype):
            column = column.sparse.to_dense()
        elif isinstance(column.dtype, pd.PeriodDtype):
            column = column.dt.to_timestamp()
        if isinstance(column.dtype, pd.CategoricalDtype):
            cells.kinds[place] = "category"
            column = as_text(column)
        elif column.dtype.kind == "M":
            column = pd.Series(pd.DatetimeIndex(column).tz_localize(None))
        elif column.dtype.kind == "m":
            column = column.dt.total_seconds()
        elif column.dtype == object or (isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind == "O"):
            values = column.tolist()
            types = set(map(type, values))
            if any(issubclass(kind, _NESTED) for kind in types):
                cells.kinds[place] = "ignored"
            if any(isinstance(value, _FRACTIONS) and value == value for value in values):
                cells.pointed.add(place)
            column = text_column(pa.array(map(cell_text, values), pa.large_string(), size=len(values)))
        elif column.dtype.kind not in "iuf" or (column.dtype.kind != "f" and column.abs().ge(10**15).any()):
            column = as_text(column)
        cells.columns.append(column)
    return cells


def as_text(column: pd.Series) -> pd.Series:
    """Convert any column of scalar values to a text column."""
    if isinstance(column.dtype, pd.StringDtype) and column.dtype.storage == "pyarrow":
        return text_column(pa.array(column.array, pa.large_string()))
    codes, values = pd.factorize(column)
    # As float64, a float32 0.1 would print with extra digits.
    items = values.to_numpy() if values.dtype == np.float32 else values
    texts = pa.array([*map(cell_text, items), None], pa.large_string()).dictionary_encode()
    return text_column(texts.take(np.where(codes < 0, len(values), codes)))
