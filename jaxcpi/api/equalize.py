"""Rows that are safe to train on, with any training code."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcpi.api.options import question_of, settings_of
from jaxcpi.data.band import Rate
from jaxcpi.data.derived import derived_columns, derived_sentence
from jaxcpi.data.groups import Group, table_groups
from jaxcpi.data.selection import equalized_rows, left_out, check_equalizable
from jaxcpi.errors import InputError
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_table
from jaxcpi.tables.table import Table


class Equalized(NamedTuple):
    table: Table
    rows: np.ndarray
    groups: tuple[Group, ...]
    left_out: list[str]
    seed: int


def equalize(
    data: Any,
    *,
    secret: str | Sequence[str],
    between: Sequence[Rate] | Sequence[Sequence[Rate]] | None = None,
    within: str | Sequence[str | None] | None = None,
    seed: int | None = None,
    reading: ReadOptions | None = None,
) -> Any:
    """Pick rows whose mix is the same at every rate in the band, in random order.

    A model tells nothing about the rate if it, and all that prepares its inputs, is fitted on these rows alone.

    Returns:
        For a pandas or Polars frame, its rows as they are, newly numbered. For a path, a pandas frame.
    """
    chosen = choose_rows(data, secret, {"between": between, "within": within}, seed, reading)
    if isinstance(data, str | os.PathLike) or len(data) != len(chosen.table):
        return _without_traces(chosen.table.frame.iloc[chosen.rows])
    return _without_traces(data.iloc[chosen.rows]) if isinstance(data, pd.DataFrame) else data[chosen.rows]


def _without_traces(frame: pd.DataFrame) -> pd.DataFrame:
    """The old row numbers, and categories that only other rows have, would both say something about the rest."""
    frame = frame.reset_index(drop=True)
    for place, kind in enumerate(frame.dtypes):
        if isinstance(kind, pd.CategoricalDtype):
            frame.isetitem(place, frame.iloc[:, place].cat.remove_unused_categories())
    return frame


def choose_rows(
    data: Any, secret: str | Sequence[str], asked: dict[str, Any], seed: int | None, reading: ReadOptions | None
) -> Equalized:
    question, seed = question_of(None, secret, asked), settings_of({"seed": seed}).seed
    table = read_table(data, reading)
    groups, cell = table_groups(table, question, np.arange(len(table)))
    check_equalizable(groups, cell)
    if derived := derived_columns(table, table.kinds, np.arange(len(table)), None):
        raise InputError(f"No proof holds for these rows. {derived_sentence(derived)}")
    return Equalized(
        table,
        equalized_rows(np.random.default_rng(seed), groups, cell, np.arange(len(cell)), len(cell)),
        groups,
        left_out(groups, len(cell)),
        seed,
    )
