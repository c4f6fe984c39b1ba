"""Rows that are safe to train on, with any training code."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcpi.api.options import as_tuple, question_of, settings_of
from jaxcpi.data.band import Rate
from jaxcpi.data.derived import derived_columns, derived_sentence
from jaxcpi.data.groups import table_groups
from jaxcpi.data.roles import repeated_customers, role_columns
from jaxcpi.data.selection import check_equalizable, equalized_rows
from jaxcpi.data.series.candidates import Candidates
from jaxcpi.data.series.chain import (
    Continuation,
    carried_over,
    continue_selection,
    note_continued,
    open_earlier,
    record_beside,
)
from jaxcpi.data.series.record import first_record, write_record
from jaxcpi.data.weights import check_undeclared_weights, public_weights
from jaxcpi.errors import InputError
from jaxcpi.storage.address import locate
from jaxcpi.storage.atomic import check_new_file
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_table
from jaxcpi.tables.table import Table
from jaxcpi.tables.write import write_rows


class Equalized(NamedTuple):
    candidates: Candidates
    rows: np.ndarray
    weights: np.ndarray | None
    """What takes the place of the table's own weights."""
    seed: int
    notices: tuple[str, ...]
    series: dict[str, Any]
    """As in a report of ``protect``."""


def equalize(
    data: Any,
    *,
    secret: str | Sequence[str] | None = None,
    between: Sequence[Rate] | Sequence[Sequence[Rate]] | None = None,
    within: str | Sequence[str | None] | None = None,
    id: str | None = None,
    weight: str | None = None,
    drop: str | Sequence[str] | None = None,
    after: str | os.PathLike[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    seed: int | None = None,
    reading: ReadOptions | None = None,
) -> Any:
    """Select rows whose mix is the same at every rate in the band, in random order.

    A model tells nothing about the rate if it, and all that prepares its inputs, is fitted on these rows alone.

    Args:
        id: The column of customers, who are selected whole.
        weight: The column of row weights. In the result it holds new weights, which do not carry the secret.
        drop: Columns to leave out of the result.
        after: The ``out`` of an earlier ``equalize`` or ``protect``, whose selection is kept and topped up. Its
            secrets and bands carry over.
        out: A new CSV file for the rows. The private record that ``after`` needs is written beside it.

    Returns:
        For a pandas or Polars frame, its rows as they are, newly numbered. For a path, a pandas frame.
    """
    options = {"between": between, "within": within, "id": id, "weight": weight, "drop": drop}
    chosen = choose_rows(data, secret, options, after=after, out=out, seed=seed, reading=reading)
    table, visible = chosen.candidates.table, chosen.candidates.visible
    if isinstance(data, str | os.PathLike) or len(data) != len(table):
        data = table.frame
    rows = _without_traces(data.iloc[chosen.rows]) if isinstance(data, pd.DataFrame) else data[chosen.rows]
    if chosen.weights is None and len(visible) == len(table.kinds):
        return rows
    if len(rows.columns) != len(table.kinds):
        raise InputError("weight= and drop= need a frame whose columns are all part of the table.")
    own = dict(zip(table.kinds, rows.columns, strict=True))
    if chosen.weights is not None:
        name, weights = own[chosen.candidates.roles["weight"]], chosen.weights[chosen.rows]
        if isinstance(rows, pd.DataFrame):
            rows[name] = weights
        else:
            rows = rows.with_columns(**{name: weights})
    return rows[[own[name] for name in visible]]


def _without_traces(frame: pd.DataFrame) -> pd.DataFrame:
    """The old row numbers, and categories that only other rows have, would both say something about the rest."""
    frame = frame.reset_index(drop=True)
    for place, kind in enumerate(frame.dtypes):
        if isinstance(kind, pd.CategoricalDtype):
            frame.isetitem(place, frame.iloc[:, place].cat.remove_unused_categories())
    return frame


def choose_rows(
    data: Any,
    secret: str | Sequence[str] | None,
    options: dict[str, Any],
    *,
    after: str | os.PathLike[str] | None,
    out: str | os.PathLike[str] | None,
    seed: int | None,
    reading: ReadOptions | None,
) -> Equalized:
    """Select the rows. With ``out``, write them and their record."""
    if out is not None:
        check_new_file(out)
        check_new_file(record_beside(locate(out)))
    earlier = None if after is None else open_earlier(after)
    secret, options = carried_over(earlier, secret, options)
    seed, candidates = settings_of({"seed": seed}).seed, _candidates(read_table(data, reading), secret, options)
    table, everything, groups, cell, roles, _ = candidates
    series: dict[str, Any] = {"after": None, "recorded": out is not None, "warnings": []}
    if earlier is None:
        continuation, rows = None, equalized_rows(np.random.default_rng(seed), groups, cell, everything, len(table))
    else:
        rows = (continuation := continue_selection(earlier, candidates, len(table))).selection.rows
        series |= {"after": str(earlier.address), "units": groups[0].units.noun, **continuation.selection.changes}
    notices = (*table.notices, *(() if "id" in roles else repeated_customers(table)))
    chosen = Equalized(candidates, rows, public_weights(groups, rows), seed, notices, series)
    if out is not None:
        _write(out, chosen, continuation)
    if continuation is not None:
        series["warnings"] = note_continued(continuation, None if out is None else record_beside(locate(out)))
    return chosen


def _candidates(table: Table, secret: str | Sequence[str], options: dict[str, Any]) -> Candidates:
    question, rows = question_of(None, secret, options), np.arange(len(table))
    groups, cell = table_groups(table, question, rows)
    roles, dropped = role_columns(table, question), set(map(table.column, as_tuple(options.get("drop"))))
    if not (visible := tuple(name for name in table.kinds if name not in dropped)):
        raise InputError("--drop leaves no column.")
    check_equalizable(groups, cell)
    inputs = [name for name in visible if name not in roles.values()]
    check_undeclared_weights(table, rows, groups, inputs)
    if derived := derived_columns(table, inputs, rows, None):
        raise InputError(f"No proof holds for these rows. {derived_sentence(derived)}")
    return Candidates(table, rows, groups, cell, roles, visible)


def _write(out: str | os.PathLike[str], chosen: Equalized, continuation: Continuation | None) -> None:
    """The record comes first, so that no rows exist without one."""
    table, place = chosen.candidates.table, record_beside(locate(out))
    table = replace(table, kinds={name: table.kinds[name] for name in chosen.candidates.visible})
    if chosen.weights is not None and (name := chosen.candidates.roles["weight"]) in table.kinds:
        cells = (table.frame if table.cells is None else table.cells).assign(**{name: chosen.weights})
        table = replace(table, cells=cells)
    if continuation is None:
        write_record(place, first_record(chosen.candidates, chosen.rows, chosen.seed))
    else:
        write_record(place, continuation.selection.record)
    try:
        write_rows(out, table, chosen.rows)
    except BaseException:
        place.unlink()
        raise
