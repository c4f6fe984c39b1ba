"""Rows as a CSV file that any training code can read, and that a spreadsheet will not run."""

import gzip
import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxcpi.storage.atomic import atomic_file
from jaxcpi.tables.frames import as_text
from jaxcpi.tables.numbers import PLAIN
from jaxcpi.tables.spelling import number_text
from jaxcpi.tables.table import Table

_NUMBER = re.compile(PLAIN)
_NEEDS_QUOTES = re.compile(r'[",;|\t\r\n]')
_CELLS_AT_ONCE = 1_000_000


def write_rows(path: str | os.PathLike[str], table: Table, rows: ArrayLike) -> None:
    """Write ``rows`` to a new UTF-8 file, separated by commas (tabs for ``.tsv``) and compressed for ``.gz``.

    Values keep the source's spelling, except that a number such as 1.234,5 or (12) is written plainly.
    """
    suffixes = [suffix.lower() for suffix in Path(path).suffixes[-2:]]
    separator = "\t" if ".tsv" in suffixes else ","
    chosen = np.arange(len(table))[np.asarray(rows)] if np.size(rows) else np.arange(0)
    columns = [_fields(table, name, chosen) for name in table.kinds]
    step = max(1, _CELLS_AT_ONCE // len(columns))
    with atomic_file(path, replace=False) as partial, partial.open("wb") as plain:
        file = gzip.GzipFile("", "wb", 6, plain, mtime=0) if suffixes[-1:] == [".gz"] else plain
        with file:
            file.write(_lines([map(csv_field, table.kinds)], separator))
            for start in range(0, len(chosen), step):
                block = [fields[codes[start : start + step]] for fields, codes in columns]
                file.write(_lines(zip(*block, strict=True), separator))


def csv_field(text: str) -> str:
    """Quote a value where CSV needs it. Text that a spreadsheet would take for a formula gets a ' in front."""
    text = text.strip()
    if len(text) > 1 and text[0] in "=+-@＝＋－＠" and not _NUMBER.fullmatch(text) and text.strip("-"):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _lines(rows: Iterable[Iterable[str]], separator: str) -> bytes:
    return "".join((separator.join(row) or '""') + "\n" for row in rows).encode()


def _fields(table: Table, name: str, rows: NDArray[np.intp]) -> tuple[NDArray[np.object_], NDArray[np.intp]]:
    """The distinct CSV fields of a column, and each row's index into them."""
    source = (table.frame if table.cells is None else table.cells)[name].iloc[rows]
    was_text = isinstance(source.dtype, pd.CategoricalDtype)
    column = as_text(source).array
    codes, texts = column.codes, [text.strip() for text in column.categories.tolist()]
    if table.kinds[name] == "number" and was_text:
        values = np.full(len(texts) + 1, np.nan)
        values[codes] = table.frame[name].to_numpy()[rows]
        for place, (text, value) in enumerate(zip(texts, values.tolist(), strict=False)):
            if value == value and not (_NUMBER.fullmatch(text) and float(text) == value):
                texts[place] = number_text(value)
    return np.array([*map(csv_field, texts), ""], object), codes
