"""``--test FILE``: the owner's own held-out table, read as the training table was."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.roles import read_units, role_fields
from jaxcpi.data.secret import parse_secret
from jaxcpi.errors import InputError
from jaxcpi.tables.read import read_table
from jaxcpi.tables.spelling import listing, match, quoted
from jaxcpi.tables.table import Table
from jaxcpi.verdict.utility import Truth, truth_of

_FEWEST_ROWS = 50
_MOST_SHARED = 0.5


class HeldOutTable(NamedTuple):
    dataset: Dataset
    """Only for feeding a model: its ``groups`` and ``cell`` are still those of the training table."""
    truth: Truth


def read_held_out(data: Any, training: Dataset) -> HeldOutTable:
    if training.table is None or training.encoder is None:
        raise InputError("--test takes a table, and the data holds images.")
    try:
        return _read(data, training, training.table)
    except InputError as error:
        raise InputError(f"--test: {error}") from None


def _read(data: Any, training: Dataset, original: Table) -> HeldOutTable:
    assert training.encoder is not None
    kinds = {name: original.kinds[name] for name in (*training.columns, training.label)}
    table = read_table(data, replace(original.options, kinds={**original.options.kinds, **kinds}))
    labels, target = table.frame[training.label], training.target
    rows = np.flatnonzero(labels.notna())
    if len(rows) < _FEWEST_ROWS:
        raise InputError(f"It has {len(rows)} rows with a label, and the cost needs at least {_FEWEST_ROWS}.")
    if target is None:
        codes, classes = table.labels(training.label)
        places = np.array(match(classes, training.classes))
        if (places < 0).any():
            unknown = [name for name, place in zip(classes, places, strict=True) if place < 0]
            raise InputError(f"The label {quoted(training.label)} has {listing(unknown, 5)}, which the table does not.")
        y = places[codes[rows]]
    else:
        y, target = np.zeros(len(rows), np.int32), target._replace(values=labels.to_numpy(float)[rows])
    roles = {role: name for role, name in training.roles.items() if role != "id"}
    question = Question(secrets=(training.groups[0].secret,), **roles)  # type: ignore[arg-type]
    x = training.encoder.transform(table, rows)
    fields = role_fields(table, question, rows, read_units(table, question, rows))
    dataset = replace(training, table=table, rows=rows, y=y, target=target, x=x, **fields)
    _check_unseen(dataset, training)
    return HeldOutTable(dataset, truth_of(dataset, np.arange(len(rows)), _sides(table, rows, training)))


def _check_unseen(test: Dataset, training: Dataset) -> None:
    """A table with few distinct rows repeats them by chance, so the test's repeats are set against the table's own."""
    new, old = (pd.util.hash_pandas_object(pd.DataFrame(each.x), index=False) for each in (test, training))
    if (shared := new.isin(old).mean()) > _MOST_SHARED + old.duplicated(keep=False).mean():
        raise InputError(f"{shared:.0%} of its rows are in the training table too. Give rows that were held out.")


def _sides(table: Table, rows: np.ndarray, training: Dataset) -> dict[str, np.ndarray]:
    """The two sides of each secret that is a plain share, where the test table has its column and its value."""
    sides: dict[str, np.ndarray] = {}
    for group in training.groups:
        if group.band.unit is None and group.within is None:
            try:
                inside = parse_secret(group.secret, table).mask(table)[rows]
            except InputError:
                continue
            sides |= dict(zip(group.sides, (inside, ~inside), strict=True))
    return sides
