"""A parsed table, with one kind for each column and one spelling for each value."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcpi.errors import InputError
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.spelling import find_name, number_text, quoted, suggestion

MOST_CLASSES = 100
_MOST_FRACTIONAL_CLASSES = 10


@dataclass(frozen=True, eq=False)
class Table:
    """What ``read_table`` returns.

    Attributes:
        frame: The columns in the file's order. Numbers are float64 with NaN, categories are ``Categorical`` with
            sorted categories, and dates are datetime64.
        kinds: ``number``, ``category``, ``date`` or ``ignored``, for each column.
        notices: What the user should know about how the file was read.
        cells: The same rows and columns, as the source spelled them.
        reasons: Why each ignored column is ignored.
        styles: The decimal mark of a number column or the order of a date column, where the source showed one.
        layout: The source's format, encoding and separator, as far as it has them.
        options: What the user said about the source.
        source: The user's own frame, if the table is one and has the same rows and columns.
    """

    frame: pd.DataFrame
    kinds: dict[str, str]
    notices: tuple[str, ...] = ()
    cells: pd.DataFrame | None = field(default=None, repr=False)
    reasons: dict[str, str] = field(default_factory=dict)
    styles: dict[str, str] = field(default_factory=dict)
    layout: dict[str, str] = field(default_factory=dict)
    options: ReadOptions = field(default_factory=ReadOptions)
    source: Any = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.frame)

    def column(self, name: str) -> str:
        """The column that a user means by ``name``."""
        if name in self.kinds:
            return name
        names = list(self.kinds)
        found = find_name(str(name), names)
        if found is None:
            raise InputError(f"There is no column {quoted(str(name))}. {suggestion(str(name), names, 'columns')}")
        return found

    def is_quantity(self, name: str) -> bool:
        """Whether a numeric column has too many distinct or fractional values to be a class label."""
        if (
            self.kinds[name] != "number"
            or len(values := self.frame[name].dropna().unique()) <= _MOST_FRACTIONAL_CLASSES
        ):
            return False
        return bool((values % 1 != 0).any() or len(values) > min(MOST_CLASSES, self.frame[name].count() / 2))

    def labels(self, name: str) -> tuple[NDArray[np.int32], tuple[str, ...]]:
        """Each row's class (-1 where it is missing), and the classes' sorted names."""
        name = self.column(name)
        kind, subject = self.kinds[name], f"The label {quoted(name)}"
        if kind == "date":
            raise InputError(f"{subject} holds dates. A label must hold classes, such as yes and no.")
        codes, values = pd.factorize(self.frame[name], sort=True)
        if len(values) == 0:
            raise InputError(f"{subject} has no values.")
        if kind == "ignored" and len(values) > 1:
            raise InputError(
                f"{subject} is left out as {self.reasons.get(name, 'asked')}, so it cannot be the label. "
                f"If its values are classes, add --kind {quoted(name + '=category')}."
            )
        if self.is_quantity(name):
            raise InputError(
                f"{subject} looks like a quantity: it has {len(values):,} different numbers. "
                "Sort its values into classes first, or treat it as a regression."
            )
        if len(values) > MOST_CLASSES:
            raise InputError(f"{subject} has {len(values):,} classes, and the limit is {MOST_CLASSES}.")
        classes = tuple(number_text(value) if kind == "number" else str(value) for value in values)
        if len(classes) == 1:
            raise InputError(f"{subject} has only one class, {quoted(classes[0])}. A model needs two or more.")
        return codes.astype(np.int32), classes
