"""Reading JSON with one object per row: as JSON Lines, as a list, or as a list inside one object."""

import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from jaxcpi.errors import InputError
from jaxcpi.tables import limits
from jaxcpi.tables.cells import Cells
from jaxcpi.tables.frames import typed_cells

# Between values there may be commas, comment lines and Markdown's code fences.
_BETWEEN = re.compile(r"(?:[\s,]+|(?://|#|```)[^\r\n]*)*+")


def looks_like_json(data: bytes) -> bool:
    start = data[:4096].decode(errors="ignore")
    return re.match(_BETWEEN.pattern + r'(?:(?:\[\s*)?\{\s*["}]|\[\s*\]\s*$)', start) is not None


def read_json(data: bytes) -> Cells:
    columns: dict[str, list[Any]] = {}
    count = 0
    for count, record in enumerate(_records(data.decode()), 1):
        if not isinstance(record, dict):
            raise InputError(f"Record {count:,} is not a JSON object.")
        for name, value in record.items():
            column = columns.setdefault(name, [])
            column.extend([None] * (count - 1 - len(column)))
            column.append(value)
        limits.check_shape(count, len(columns))
    if count == 1 and all(isinstance(column[0], list | dict) for column in columns.values()):
        raise InputError('JSON must have one object for each row. In pandas, write it with orient="records".')
    series = [pd.Series(column + [None] * (count - len(column)), dtype=object) for column in columns.values()]
    return typed_cells(list(columns), series, "JSON")


def _records(text: str) -> Iterator[Any]:
    decoder = json.JSONDecoder()
    first = place = _skip(text, 0)
    while (start := place) < len(text):
        try:
            value, place = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            # In JSON Lines, the parser notices a truncated line only on the next one, so use its position only in a
            # list.
            line = text.count("\n", 0, getattr(error, "pos", start) if text[start] == "[" else start) + 1
            raise InputError(
                f"Line {line:,} is not valid JSON. The file must be a list of objects, or have one on each line."
            ) from None
        place = _skip(text, place)
        if isinstance(value, dict) and (start, place) == (first, len(text)):
            lists = [inner for inner in value.values() if isinstance(inner, list) and inner]
            value = lists[0] if len(lists) == 1 and isinstance(lists[0][0], dict) else value
        yield from value if isinstance(value, list) else [value]


def _skip(text: str, place: int) -> int:
    between = _BETWEEN.match(text, place)
    return between.end() if between else place
