"""Columns with a role, which are not inputs: row weights, an offset, and the customer that a row belongs to."""

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcpi.data.units import Units
from jaxcpi.errors import InputError
from jaxcpi.tables.frames import as_text
from jaxcpi.tables.spelling import is_missing, name_words, quoted
from jaxcpi.tables.table import Table

if TYPE_CHECKING:
    from jaxcpi.data.groups import Question

_WHOLE_NUMBER = re.compile(r"([0-9]+)\.0*")
_NAMES_A_CUSTOMER = re.compile(
    r"(^| )(id|(customer|cust|client|account|user|member|patient|person|borrower|loan|policy|household|subject)"
    r" ?(id|no|nr|number|key|code)?)$"
)
_FEWEST_CUSTOMERS, _FEWEST_ROWS_EACH = 50, 1.2
_MOST_CANDIDATES, _MOST_COMPARED = 6, 20_000


def role_columns(table: Table, question: "Question") -> dict[str, str]:
    """From ``weight``, ``offset`` and ``id`` to the table's columns."""
    given = {"weight": question.weight, "offset": question.offset, "id": question.id}
    roles = {role: table.column(name) for role, name in given.items() if name is not None}
    taken = {} if question.label is None else {table.column(question.label): "label"}
    for role, name in roles.items():
        if name in taken:
            raise InputError(f"Column {quoted(name)} is given as --{taken[name]} and as --{role}. It can be only one.")
        taken[name] = role
    return roles


def read_units(table: Table, question: "Question", rows: np.ndarray) -> Units:
    roles, customers, weights = role_columns(table, question), None, None
    if "id" in roles:
        customers = pd.factorize(customer_names(table, roles["id"], rows))[0]
    if "weight" in roles:
        weights = _numbers(table, roles["weight"], rows, "weight")
        if weights.min() < 0 or not 0 < weights.sum() < 1e30:
            raise InputError(f"The weights in {quoted(roles['weight'])} must be 0 or more, and not all 0.")
    return Units(customers, weights)


def role_fields(table: Table, question: "Question", rows: np.ndarray, units: Units) -> dict[str, Any]:
    """The fields of a ``Dataset`` that hold these columns, for the table's ``rows``."""
    roles = role_columns(table, question)
    offsets = _numbers(table, roles["offset"], rows, "offset") if "offset" in roles else None
    return {"roles": roles, "weights": units.weights, "offsets": offsets, "customers": units.customers}


def customer_names(table: Table, column: str, rows: np.ndarray) -> np.ndarray:
    """The IDs as text, from the source's own cells: as numbers, long ones would lose digits and run together."""
    texts = as_text((table.frame if table.cells is None else table.cells)[column].iloc[rows]).array
    names = [text.strip() for text in texts.categories]
    names = [whole[1] if (whole := _WHOLE_NUMBER.fullmatch(name)) else name for name in names]
    if absent := int(np.array([*map(is_missing, names), True])[texts.codes].sum()):
        raise InputError(f"--id needs a value in every row, and {quoted(column)} is empty in {absent:,} of them.")
    return np.array(names, object)[texts.codes]  # type: ignore[no-any-return]


def _numbers(table: Table, column: str, rows: np.ndarray, role: str) -> np.ndarray:
    values = np.full(len(rows), np.nan)
    if table.kinds[column] != "date":
        values = pd.to_numeric(table.frame[column].iloc[rows].astype(object), errors="coerce").to_numpy(float)
    if faulty := int((~np.isfinite(values)).sum()):
        raise InputError(f"--{role} needs a number in every row, and {quoted(column)} has none in {faulty:,} of them.")
    return values


def repeated_customers(table: Table) -> list[str]:
    """A warning, if rows that share a value in some column look like one customer's."""
    named = {name for name in table.kinds if _NAMES_A_CUSTOMER.search(name_words(name))}
    # Only a column that was never read, such as one of lists, holds Python objects.
    usable = [name for name in table.kinds if table.frame[name].dtype != object]
    candidates = sorted(usable, key=lambda name: (name not in named, table.kinds[name] != "ignored"))
    for name in candidates[:_MOST_CANDIDATES]:
        codes, values = pd.factorize(table.frame[name])
        rows = np.flatnonzero(codes >= 0)
        if len(values) < _FEWEST_CUSTOMERS or len(rows) < _FEWEST_ROWS_EACH * len(values):
            continue
        rows = rows[np.argsort(codes[rows], kind="stable")][:_MOST_COMPARED]
        same = codes[rows[1:]] == codes[rows[:-1]]
        others = [other for other in usable if other != name]
        constant = [_is_constant(table.frame[other], rows[1:][same], rows[:-1][same]) for other in others]
        if sum(constant) >= (1 if name in named else max(3, len(others) / 2)):
            return [
                f"The table seems to repeat customers: {(codes >= 0).sum() / len(values):.1f} rows on average share a "
                f"value of {quoted(name)}, and other columns too. Add --id {quoted(name)}. Without it, scores come out "
                "too high, and the proof, which assumes independent rows, does not hold."
            ]
    return []


def _is_constant(column: pd.Series, rows: np.ndarray, partners: np.ndarray) -> bool:
    """Whether rows agree with their partners in this column far more often than with other rows."""
    own, partner = pd.factorize(column.iloc[np.append(rows, partners)])[0].reshape(2, -1)
    by_chance = (own != np.random.default_rng(0).permutation(partner)).mean()
    return bool(by_chance > 0.05 and (own != partner).mean() < 0.1 * by_chance)
