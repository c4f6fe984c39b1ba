"""From a file or a frame to a table."""

import os
from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxcpi.errors import InputError
from jaxcpi.storage.address import Location, is_file, is_folder, locate, names_in
from jaxcpi.storage.remote import Remote
from jaxcpi.tables import dates, frames
from jaxcpi.tables.cells import Cells
from jaxcpi.tables.decode import to_utf8
from jaxcpi.tables.delimited import read_delimited
from jaxcpi.tables.kinds import PERSONAL, Column, Hints, TextColumn, numbers_column, signs
from jaxcpi.tables.numbers import parse_number
from jaxcpi.tables.options import FirstReading, ReadOptions
from jaxcpi.tables.records import looks_like_json, read_json
from jaxcpi.tables.spelling import find_name, fold, listing, quoted, suggestion, tidy
from jaxcpi.tables.table import Table
from jaxcpi.tables.unpack import PARQUET, WORKBOOKS, read_bytes
from jaxcpi.tables.workbook import read_workbook


def read_table(source: Any, options: ReadOptions | None = None) -> Table:
    """Read a path, an address, a pandas frame or a Polars frame.

    Raises:
        InputError: If it cannot be read, is past a limit, or is ambiguous. The message names the way out.
    """
    options = options or ReadOptions()
    notices: list[str] = []
    cells = read_cells(source, options, (), notices)
    hints = {}
    for name, kind in options.kinds.items():
        if (found := find_name(name, cells.names)) is None:
            raise InputError(
                f"There is no column {quoted(name)} for --kind. {suggestion(name, cells.names, 'columns')}"
            )
        hints[found] = Hints(kind=kind)
    table = table_of(cells, options, hints, {}, notices)
    return replace(table, source=source) if getattr(source, "shape", None) == table.frame.shape else table


def read_cells(source: Any, options: ReadOptions, expected: Collection[str], notices: list[str]) -> Cells:
    if not isinstance(source, str | os.PathLike):
        return _named(frames.read_frame(source), options, notices)
    _check_is_there(path := locate(source))
    try:
        return _named(_read_file(read_bytes(path), options, expected, notices), options, notices)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except MemoryError:
        raise InputError(f"{path} does not fit in this computer's memory. Use a random sample of it.") from None


def _check_is_there(path: Location) -> None:
    if is_file(path) if isinstance(path, Remote) else os.path.exists(path) and not os.path.isdir(path):
        return
    if is_folder(path):
        raise InputError(f"{path} is a folder. Give the file that holds the table.")
    try:
        others = names_in(path.parent)
    except (OSError, ValueError):
        others = []
    hint = suggestion(path.name, others, "files")
    raise InputError(f"{path} does not exist." + (f" {hint}" if hint.endswith("?") else ""))


def _read_file(data: bytes, options: ReadOptions, expected: Collection[str], notices: list[str]) -> Cells:
    if data.startswith(PARQUET) and (data.endswith(PARQUET) or data[4:5] == b"\x15"):
        return frames.read_parquet(data)
    if data.startswith(WORKBOOKS):
        return read_workbook(data, options, expected, notices)
    data, encoding = to_utf8(data, options.encoding, notices)
    if data[:200].lstrip().lower().startswith((b"<!doctype", b"<html", b"<?xml")):
        raise InputError("This is a web page or XML, not a table. Save the table as .csv or .xlsx.")
    cells = read_json(data) if looks_like_json(data) else read_delimited(data, options, expected, notices)
    cells.layout["encoding"] = encoding
    return cells


def _named(cells: Cells, options: ReadOptions, notices: list[str]) -> Cells:
    """Drop the columns that have neither a name nor a value, and give the others distinct names."""
    if not cells.columns or not len(cells.columns[0]):
        raise InputError("The table has no rows of data.")
    names = [tidy(name) for name in cells.names]
    kept = [place for place, name in enumerate(names) if name or not _is_blank(cells.columns[place])]
    if not any(names):  # Without a header, columns are identified by position, so only trailing ones can be dropped.
        wanted = len(options.columns) if options.columns is not None else 0
        kept = list(range(min(max(max(kept, default=0) + 1, wanted), len(names))))
    if options.columns is not None:
        if len(options.columns) != len(kept):
            raise InputError(f"--columns has {len(options.columns)} name(s), but the table has {len(kept)} column(s).")
        names = [tidy(name) for name in options.columns]
    else:
        names = [names[place] for place in kept]
    kinds = {new: cells.kinds[old] for new, old in enumerate(kept) if old in cells.kinds}
    if not names[0] and any(names):
        names[0] = "index"  # pandas and R write their row index as an unnamed first column.
    taken, unique = set(names), {}
    for place, name in enumerate(names):
        new = name
        if not name or name in unique:
            new, count = name or f"column{place + 1}", 1
            while new in taken:
                count += 1
                new = f"{name or f'column{place + 1}'}_{count}"
            taken.add(new)
            if name:
                notices.append(f"Another column is also named {quoted(name)}, and is called {quoted(new)} here.")
        unique[new] = cells.columns[kept[place]]
    pointed = {new for new, old in enumerate(kept) if old in cells.pointed}
    return Cells(list(unique), list(unique.values()), cells.layout, kinds, pointed)


def _is_blank(column: pd.Series) -> bool:
    return not any(fold(str(value)) for value in column.dropna().unique()[:10])


def table_of(
    cells: Cells, options: ReadOptions, hints: dict[str, Hints], real: dict[str, tuple[str, ...]], notices: list[str]
) -> Table:
    sources = dict(zip(cells.names, cells.columns, strict=True))
    columns: dict[str, Column] = {}
    texts: dict[str, tuple[TextColumn, Hints]] = {}
    first_rules = isinstance(options, FirstReading)
    for place, (name, source) in enumerate(sources.items()):
        hint = hints.get(name) or Hints(kind=cells.kinds.get(place))
        native = {"i": "number", "u": "number", "f": "number", "M": "date"}.get(source.dtype.kind)
        if hint.kind == "ignored":
            columns[name] = Column("ignored", source, reason="asked" if name in hints else "nested data")
        elif native and hint.kind in (None, native):
            columns[name] = _typed_column(name, source, hint, options)
        else:
            text = frames.as_text(source) if native else source
            decimal = "." if native or place in cells.pointed else options.decimal
            hint = replace(hint, decimal=decimal, order=options.date_order, separator=cells.layout.get("separator"))
            # A categorical dtype does not mean that the categories are safe to share, so personal data is still
            # checked.
            hint = replace(hint, keep_people=name in hints or first_rules)
            not_missing = (*options.not_missing, *(real[name] if name in real else signs(text)))
            any_date = dates.ENGLISH_DATE if first_rules else dates.ANY_DATE
            texts[name] = TextColumn(name, text, tuple(options.missing), not_missing, any_date), hint
    decimal = _agreed(text.shown_decimal for text, hint in texts.values() if hint.kind in (None, "number"))
    order = _agreed(text.shown_order for text, hint in texts.values() if hint.kind in (None, "date"))
    for name, (text, hint) in texts.items():
        hint = replace(hint, usual_decimal=decimal or hint.usual_decimal, usual_order=order or hint.usual_order)
        columns[name] = text.read(hint)
    columns = {name: columns[name] for name in sources}
    reasons = {name: column.reason for name, column in columns.items() if column.reason}
    notices += [column.notice for column in columns.values() if column.notice]
    for reason in sorted(set(reasons.values()) - {"asked"}):
        names = [name for name in reasons if reasons[name] == reason]
        why = " A shared model would list its values." if reason == PERSONAL else ""
        notices.append(f"Left out as {reason}: {listing(names)}.{why} To use such a column, give its kind with --kind.")
    return Table(
        pd.DataFrame({name: column.values for name, column in columns.items()}),
        {name: column.kind for name, column in columns.items()},
        tuple(notices),
        cells=pd.DataFrame(sources),
        reasons=reasons,
        styles={name: column.style for name, column in columns.items() if column.style},
        layout=cells.layout,
        options=options,
    )


def _typed_column(name: str, source: pd.Series, hint: Hints, options: ReadOptions) -> Column:
    if source.dtype.kind == "M":
        if hint.kind is None and source.isna().all():
            return Column("ignored", source, reason="empty")
        return Column("date", source.astype("datetime64[s]"))
    values = source.to_numpy(np.float64, na_value=np.nan)
    if options.missing:
        values = np.where(np.isin(values, [parse_number(text)[0] for text in options.missing]), np.nan, values)
    return numbers_column(name, values, hint.kind is not None)


def _agreed(styles: Iterable[str | None]) -> str | None:
    shown = set(styles) - {None}
    return shown.pop() if len(shown) == 1 else None
