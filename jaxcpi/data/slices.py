"""Cutting a table into its periods or branches, in order, so that each slice can stand for the table of a peer."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcpi.tables.dates import MONTHS
from jaxcpi.tables.spelling import number_text
from jaxcpi.tables.table import Table

FEWEST_SLICES = 12
"""With fewer, no circular shift test can reach a p-value below 0.05."""

_ENOUGH_SLICES, _MOST_SLICES, _EQUAL_PARTS = 24, 200, 48
_CALENDAR = {"year": "Y", "quarter": "Q", "month": "M", "week": "W", "day": "D"}
_LIKELY_NAME = re.compile(
    r"(?:^|[\W_])(?:period|week|month|quarter|year|date|vintage|cohort|branch|office|store|site|region|state|country)"
    r"(?:[\W_](?:id|no|code|name|number))?$",
    re.IGNORECASE,
)


class Slices(NamedTuple):
    unit: str
    """``year``, ``quarter``, ``month``, ``week`` or ``day`` for dates, or else ``value``, ``run`` or ``range``."""
    names: tuple[str, ...]
    members: tuple[np.ndarray, ...]
    """Each slice's rows, as places in the ``rows`` that were cut."""


class _Grouping(NamedTuple):
    unit: str
    codes: np.ndarray
    """Each row's group, numbered in order."""
    names: list[str]


def cut_slices(table: Table, column: str, rows: np.ndarray, least_rows: int) -> Slices:
    """Group ``rows`` by ``column``, and join neighbors until each slice has ``least_rows``.

    Dates are grouped by the longest unit of the calendar that gives 24 slices, or else by the one that gives most. A
    row without a value is in no slice.
    """
    cells = table.frame[column].iloc[rows]
    present = np.flatnonzero(cells.notna().to_numpy())
    best = Slices("value", (), ())
    if not len(present):
        return best
    for grouping in _groupings(cells.iloc[present]):
        found = _joined(grouping, present, least_rows)
        if len(found.members) >= _ENOUGH_SLICES:
            return found
        if len(found.members) > len(best.members):
            best = found
    return best


def likely_column(table: Table, rows: np.ndarray, least_rows: int, excluded: set[str]) -> str | None:
    """A column of dates, or else one that is named like a period or a branch, if it gives enough slices."""
    dates = [name for name, kind in table.kinds.items() if kind == "date" and "birth" not in name.lower()]
    named = [name for name in table.kinds if _LIKELY_NAME.search(name) and "birth" not in name.lower()]
    for name in dict.fromkeys(dates + named):
        if name not in excluded and len(cut_slices(table, name, rows, least_rows).members) >= FEWEST_SLICES:
            return name
    return None


def _groupings(cells: pd.Series) -> Iterator[_Grouping]:
    """The ways to group a column, the most natural first."""
    if cells.dtype.kind == "M":
        for unit, frequency in _CALENDAR.items():
            codes, periods = pd.factorize(cells.dt.to_period(frequency), sort=True)
            yield _Grouping(unit, codes, [str(period).partition("/")[0] for period in periods])
        return
    if cells.dtype.kind == "f":
        codes, numbers = pd.factorize(cells, sort=True)
        names = [number_text(number) for number in numbers]
    else:
        codes, values = pd.factorize(cells)
        names = sorted(map(str, values), key=_calendar_order)
        codes = pd.Index(names).get_indexer(list(map(str, values)))[codes]
    # In a table that is in order of time, a month's name comes back every year, and each run of it is a period.
    starts = np.diff(codes, prepend=-1) != 0
    if len(names) < starts.sum() <= _MOST_SLICES and len(names) < _ENOUGH_SLICES:
        yield _Grouping("run", np.cumsum(starts) - 1, [names[code] for code in codes[starts]])
    yield _Grouping("value", codes, names)


def _calendar_order(text: str) -> tuple[int, int, list[int | str]]:
    """Sorts "Dec 2023" before "Jan 2024", "Q4 2023" before "Q1 2024", and "week 9" before "week 10"."""
    year, words = re.search(r"(?<![0-9])(?:19|20)[0-9]{2}(?![0-9])", text), re.findall(r"[^\W\d_]+", text.lower())
    month = next((place for place, name in enumerate(MONTHS) if any(re.fullmatch(name, w) for w in words)), -1)
    pieces = re.split(r"([0-9]{1,18})", text)
    return int(year[0]) if year else 0, month, [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]


def _joined(grouping: _Grouping, places: np.ndarray, least_rows: int) -> Slices:
    unit, ends = grouping.unit, np.cumsum(np.bincount(grouping.codes))
    if len(ends) > _MOST_SLICES:
        unit, least_rows = "range", max(least_rows, len(places) // _EQUAL_PARTS)
    cuts = [0]
    while (last := int(np.searchsorted(ends, cuts[-1] + least_rows))) < len(ends):
        cuts.append(int(ends[last]))
    order = np.argsort(grouping.codes, kind="stable")
    cuts[-1] = len(places)
    return Slices(
        unit,
        tuple(grouping.names[grouping.codes[order[start]]] for start in cuts[:-1]),
        tuple(places[order[start:stop]] for start, stop in pairwise(cuts)),
    )
