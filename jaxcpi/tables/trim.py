"""Rows of a file that are not data: empty ones, repeated headers, totals and closing notes."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxcpi.tables.cells import among, distinct, trimmed
from jaxcpi.tables.numbers import parse_number, parse_numbers
from jaxcpi.tables.spelling import fold, is_missing, quoted

_TOTAL = re.compile(r"((grand |sub)?totals?|totale|totaal|sum|summe|gesamt|average|mean|合计|合計|итого) ?:?")
_MOST_NOTES = 10


def trim_rows(names: list[str] | None, columns: list[pd.Series], notices: list[str]) -> list[pd.Series]:
    rows = len(columns[0])
    filled, repeats = np.zeros(rows, np.int32), np.full(rows, names is not None and len(columns) > 1)
    for place, column in enumerate(columns):
        values, codes = distinct(column)
        values = trimmed(values)
        filled += np.append(~among(values, [""]), False)[codes]
        if names is not None and repeats.any():
            repeats &= np.append(among(values, [names[place].strip()]), not names[place].strip())[codes]
    if repeats.any():
        notices.append(f"Skipped {repeats.sum():,} repeat(s) of the header.")
    kept = np.flatnonzero((filled > 0) & ~repeats)
    if len(kept) and (empty := int((filled[: kept[-1]] == 0).sum())):
        notices.append(f"Skipped {empty:,} empty row(s) inside the table.")
    for _ in range(_MOST_NOTES):
        if len(kept) < 3 or not (what := _closing_row(columns, kept)):
            break
        notices.append(f"Skipped {what} below the table.")
        kept = kept[:-1]
    if len(kept) == rows:
        return columns
    return [column.iloc[kept].reset_index(drop=True).cat.remove_unused_categories() for column in columns]


def _closing_row(columns: list[pd.Series], rows: np.ndarray) -> str | None:
    last = [cell.strip() if isinstance(cell := column.iat[rows[-1]], str) else "" for column in columns]
    texts = [
        place for place, cell in enumerate(last) if not is_missing(cell) and np.isnan(parse_number(cell)[:2]).all()
    ]
    if len(texts) != 1 or len(columns) < 2:
        return None
    text, own = last[texts[0]], columns[texts[0]].cat.codes.to_numpy()[rows]
    if (own[:-1] == own[-1]).any():
        return None
    if _TOTAL.fullmatch(fold(text)):
        return f"the row {quoted(text)}"
    if sum(map(bool, last)) == 1 and len(columns) > 2:
        above = pa.array([str(cell).strip() for cell in columns[texts[0]].iloc[rows[:-1][:20]]])
        among_numbers = np.isfinite(parse_numbers(above).point).mean() > 0.8
        if among_numbers or (texts == [0] and (rows[-1] - rows[-2] > 1 or re.search(r": |^[#*]|( \S+){4}", text))):
            return f"the note {quoted(text)}"
    return None
