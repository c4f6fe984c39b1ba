"""Every figure that a table has, as a secret with a band: each category's share, and each number's mean."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcpi.data.encoder import MOST_CATEGORIES
from jaxcpi.data.groups import Group, Question, table_groups
from jaxcpi.data.secret import parse_mean
from jaxcpi.errors import InputError
from jaxcpi.tables.spelling import number_text
from jaxcpi.tables.table import Table

FEWEST_ROWS = 20
"""On each side of a share. Fewer say next to nothing about how such rows differ from the others."""

_REACHES = (0.4, 0.2, 0.1, 0.05, 0.02)
"""How far a mean's band reaches to each side, in standard deviations. The first is what 30% to 70% is to a half."""


class Figure(NamedTuple):
    group: Group
    stratum: np.ndarray
    assumed: bool
    """Whether jaxcpi chose the band."""


class SkippedFigure(NamedTuple):
    secret: str
    reason: str


def all_figures(
    table: Table, rows: np.ndarray, columns: Iterable[str], classes: str | None
) -> Iterator[Figure | SkippedFigure]:
    """The figures of ``columns``. The numbers in the column ``classes`` are taken as categories."""
    for column in columns:
        if not (secrets := list(_secrets(table, rows, column, column == classes))):
            dated = table.kinds[column] == "date"
            yield SkippedFigure(column, "Dates are not surveyed." if dated else "It has the same value in every row.")
        for secret, smaller_side in secrets:
            if smaller_side < FEWEST_ROWS:
                yield SkippedFigure(secret, f"It needs {FEWEST_ROWS} rows on each side, and has {smaller_side:,}.")
                continue
            try:
                yield figure_of(table, rows, Question(secrets=(secret,)))
            except InputError as error:
                yield SkippedFigure(secret, str(error))


def _secrets(table: Table, rows: np.ndarray, column: str, categorical: bool) -> Iterator[tuple[str, int]]:
    """Each secret, with the number of rows on its smaller side. Of two values that make up a column, one is enough."""
    kind = table.kinds[column]
    if kind not in ("number", "category"):
        return
    counts = table.frame[column].iloc[rows].value_counts()
    counts = counts[counts > 0]
    if kind == "number" and len(counts) > 2 and not categorical:
        yield f"mean({column})", int(counts.iloc[1:].sum())
        return
    shown = counts.iloc[:MOST_CATEGORIES].sort_index()
    if len(counts) <= 2 and counts.sum() == len(rows):
        shown = shown.iloc[1:]
    for value, count in shown.items():
        yield f"{column}={number_text(value) if kind == 'number' else value}", int(min(count, len(rows) - count))


def figure_of(table: Table, rows: np.ndarray, question: Question) -> Figure:
    """The question's one secret. A mean without a band gets the widest usual one that the table can reach."""
    (secret,) = question.secrets
    bands = [question.between]
    if not question.between and (column := parse_mean(secret, table)) is not None:
        bands = [(band,) for band in _mean_bands(table.frame[column].to_numpy()[rows])] or bands
    for between in bands:
        try:
            (group,), stratum = table_groups(table, replace(question, between=between), rows)
        except InputError:
            if between is bands[-1]:
                raise
        else:
            break
    return Figure(group, stratum, not question.between)


def _mean_bands(values: np.ndarray) -> Iterator[tuple[float, float]]:
    """Bands around the mean, in round numbers, from the widest down."""
    values = values[np.isfinite(values)]
    if len(values) < 2 or not 0 < (spread := float(values.std())) < math.inf:
        return
    for reach in _REACHES:
        digits = -math.floor(math.log10(reach * spread / 2))
        middle, half = round(float(values.mean()), digits), round(reach * spread, digits)
        yield round(middle - half, digits), round(middle + half, digits)
