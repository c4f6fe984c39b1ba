"""Reading CSV and other delimited text.

Arrow reads well-formed files quickly. If it fails, the file is read again row by row, so that an error can name the
line.
"""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from itertools import islice

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from jaxcpi.errors import InputError
from jaxcpi.tables import limits
from jaxcpi.tables.cells import Cells, distinct, text_column
from jaxcpi.tables.header import HEAD, find_start, usual_width
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.spelling import quoted
from jaxcpi.tables.trim import trim_rows

# In a tie the comma loses, because it is also a decimal mark.
_SEPARATORS = ("\t", ";", "|", ",")
_CELLS_AT_ONCE = 1_000_000


def read_delimited(data: bytes, options: ReadOptions, expected: Collection[str], notices: list[str]) -> Cells:
    csv.field_size_limit(max(csv.field_size_limit(), limits.LONGEST_LINE))
    data = data.rstrip(b"\x1a\0")
    skipped = options.skip_rows or 0
    offset = sum(len(line.encode()) for line in islice(_lines(data, 0), skipped))
    separator = options.separator
    if declared := re.match(rb'"?sep=([^\r\n"])"?[,;\t]*(\r\n?|\n)', data[offset : offset + 5100], re.IGNORECASE):
        separator, offset, skipped = separator or declared[1].decode(), offset + declared.end(), skipped + 1
    separator = separator or _find_separator(list(islice(filter(str.strip, _lines(data, offset)), HEAD)))
    head = list(islice(_records(_lines(data, offset), separator, skipped), HEAD))
    if options.separator is None and (inner := _inner_separator([row for _, row in head if row])):
        notices.append("Each line was one quoted value, so the table was read from inside the quotes.")
        text = "\n".join(separator.join(row) for _, row in _records(_lines(data, offset), separator, skipped))
        return read_delimited(text.encode(), replace(options, separator=inner, skip_rows=None), expected, notices)
    start = find_start([row for _, row in head], options, expected, notices)
    before = head[start.first - 1][0] if start.first else skipped
    offset += sum(len(line.encode()) for line in islice(_lines(data, offset), before - skipped))
    if len(data) > limits.MOST_CELLS and separator != " " and b'"' not in data:
        limits.check_shape(data.count(separator.encode()) // start.width, start.width)
    columns = _read_regular(data, offset, separator, start.width)
    if columns is None:
        rows = _checked(_records(_lines(data, offset), separator, before), start.width, separator, notices)
        columns = columns_of(rows, start.width)
    limits.check_shape(len(columns[0]), start.width)
    names = start.names or [""] * start.width
    return Cells(names, trim_rows(start.names, columns, notices), {"format": "delimited text", "separator": separator})


def columns_of(rows: Iterator[list[str]], width: int) -> list[pd.Series]:
    """Turn rows of one length into text columns, without holding every cell as a Python string."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    count = 0
    while batch := list(islice(rows, _CELLS_AT_ONCE // width)):
        count += len(batch)
        limits.check_shape(count, width)
        for chunk, cells in zip(chunks, zip(*batch, strict=True), strict=True):
            chunk.append(pa.array(cells, pa.large_string()).dictionary_encode())
    return [text_column(pa.chunked_array(chunk) if chunk else pa.array([], pa.large_string())) for chunk in chunks]


def _lines(data: bytes, offset: int) -> Iterator[str]:
    stream = io.BytesIO(data)
    stream.seek(offset)
    return io.TextIOWrapper(stream, encoding="utf-8", newline="")


def _find_separator(lines: list[str]) -> str:
    def agreement(separator: str) -> float:
        try:
            rows = list(_reader(lines, separator))
        except csv.Error:
            rows = [line.split(separator) for line in lines]
        # A quote left in a cell is a sign of splitting at the wrong character.
        lengths = [len(row) for row in rows if not any(cell.endswith('"') for cell in row[:50])] or list(map(len, rows))
        width = usual_width([row for row in rows if len(row) > 1])
        return lengths.count(width) / len(rows) if width else 0

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    # If no field is a number, the spaces probably separate the words of a single column.
    if scores[best] < 0.5 and agreement(" ") == 1 and re.search(r"(^|\s)-?[0-9.]+(\s|$)", "".join(lines[1:])):
        return " "
    return best if scores[best] > 0.2 else ","


def _inner_separator(rows: list[list[str]]) -> str | None:
    """The real separator, if each row is stored whole in a single column.

    This happens when a spreadsheet saves a file that it failed to split into columns.
    """
    if len(rows) < 2 or any(len(row) > 1 for row in rows):
        return None
    return next((mark for mark in _SEPARATORS if all(row[0].count(mark) > 1 for row in rows)), None)


def _reader(lines: Iterable[str], separator: str, *, strict: bool = False) -> Iterator[list[str]]:
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _records(lines: Iterator[str], separator: str, number: int) -> Iterator[tuple[int, list[str]]]:
    """Each row, with the number of its last line."""
    taken: list[str] = []

    def watched() -> Iterator[str]:
        for line in lines:
            if len(line) > 50_000 and '"' not in line and not taken:
                limits.check_shape(0, line.count(separator) if separator != " " else 0)
            taken.append(line)
            yield line

    try:
        for row in _reader(watched(), separator):
            if len(taken) > 1:  # A quote that is never closed swallows the lines after it.
                list(_reader(taken, separator, strict=True))
            number += len(taken)
            taken.clear()
            yield number, row
    except csv.Error:
        if len(taken) == 1:
            raise InputError(
                f"Line {number + 1:,} has a value of over {csv.field_size_limit():,} characters."
            ) from None
        raise InputError(
            f"Line {number + 1:,} opens a quote that is not closed where its value ends. "
            'A quote inside a quoted value is written twice: "".'
        ) from None


def _read_regular(data: bytes, offset: int, separator: str, width: int) -> list[pd.Series] | None:
    if separator == " " or (b'"' in data and separator.encode() + b' "' in data):
        return None
    names = [str(place) for place in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(pa.py_buffer(data).slice(offset)),
            arrow_csv.ReadOptions(column_names=names, block_size=2 * limits.LONGEST_LINE, use_threads=False),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True, ignore_empty_lines=True),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.dictionary(pa.int32(), pa.string()))),
        )
        limits.check_shape(table.num_rows, width)
        columns = [text_column(column) for column in table.columns]
    except (pa.ArrowInvalid, pa.ArrowCapacityError):
        return None
    for column in columns:
        if pc.any(pc.match_substring_regex(distinct(column)[0], r'[\r\n]|^ +"')).as_py():
            return None
    return columns


def _checked(
    records: Iterator[tuple[int, list[str]]], width: int, separator: str, notices: list[str]
) -> Iterator[list[str]]:
    """Yield the rows that have the expected number of fields.

    Any other line must be empty, a comment or a note below the table.
    """
    notes: list[tuple[int, list[str]]] = []
    comments = 0
    for line, row in records:
        if len(row) >= width and not any(cell.strip() for cell in row[width:]):
            if notes and any(cell.strip() for cell in row):
                raise _row_length_error(*notes[0], width, separator)
            yield row[:width]
        elif not any(cell.strip() for cell in row):
            continue
        elif row[0].startswith("#") and len(row) < width:
            comments += 1
        elif len(row) == 1 and len(notes) < 10:
            notes.append((line, row))
        else:
            raise _row_length_error(line, row, width, separator)
    if comments:
        notices.append(f"Skipped {comments:,} comment line(s) that start with #.")
    if notes:
        notices.append(f"Skipped {len(notes)} line(s) below the table, starting with {quoted(notes[0][1][0])}.")


def _row_length_error(line: int, row: list[str], width: int, separator: str) -> InputError:
    cause = f"A value that holds {separator!r} must be in quotes" if len(row) > width else "It may be cut short"
    return InputError(
        f"Line {line:,} has {len(row):,} value(s), but the table has {width:,} column(s). {cause}. "
        f"If {separator!r} is not the separator, use --separator."
    )
