"""Columns with a role, which are not inputs: row weights, an offset, and the customer that a row belongs to."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcpi.data.groups import Question
from jaxcpi.errors import InputError
from jaxcpi.tables.own import own_frame
from jaxcpi.tables.spelling import quoted
from jaxcpi.tables.table import Table


def role_fields(table: Table, question: Question, rows: np.ndarray) -> dict[str, Any]:
    """The fields of a ``Dataset`` that hold these columns, for the table's ``rows``."""
    given = {"weight": question.weight, "offset": question.offset, "id": question.id}
    roles = {role: table.column(name) for role, name in given.items() if name is not None}
    fields: dict[str, Any] = {"roles": roles}
    for role, name in roles.items():
        if role == "id":
            fields["customers"] = pd.factorize(own_frame(table).iloc[rows, list(table.kinds).index(name)])[0]
            continue
        values = pd.to_numeric(table.frame[name].iloc[rows].astype(object), errors="coerce").to_numpy(float)
        if not np.isfinite(values).all() or (role == "weight" and (values < 0).any()):
            raise InputError(f"--{role} needs a number in every row, and {quoted(name)} does not have that.")
        fields[f"{role}s"] = values
    return fields
