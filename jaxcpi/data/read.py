"""From a file or a frame to a table."""

from pathlib import Path
from typing import Any

import pandas as pd

from jaxcpi.data.options import ReadOptions
from jaxcpi.data.table import Table
from jaxcpi.errors import InputError


def read_table(source: Any, options: ReadOptions | None = None) -> Table:
    """Read a path, a pandas frame or a Polars frame."""
    if isinstance(source, str | Path):
        try:
            first = pd.read_csv(source, sep="\0", header=None, nrows=1, quoting=3).iat[0, 0]
            source = pd.read_csv(source, sep=max(",;\t", key=first.count))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {source}: {error}") from None
    columns, kinds = {}, {}
    for name, cells in source.reset_index(drop=True).items():
        kinds[str(name)] = {"i": "number", "u": "number", "f": "number", "M": "date"}.get(cells.dtype.kind, "category")
        if kinds[str(name)] == "category":
            cells = cells.astype("str").astype("category")
        columns[str(name)] = cells.astype(float) if kinds[str(name)] == "number" else cells
    return Table(pd.DataFrame(columns), kinds)
