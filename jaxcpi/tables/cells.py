"""The raw cells of a file or frame, before each column's kind is inferred."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcpi.tables.spelling import SPACES


@dataclass
class Cells:
    """Columns of numbers, dates or text.

    Text is stored as a ``Categorical``, so each distinct value is parsed only once.
    """

    names: list[str]
    columns: list[pd.Series]
    layout: dict[str, str]
    kinds: dict[int, str] = field(default_factory=dict)
    """The column kinds that the source itself declares, by column position."""
    pointed: set[int] = field(default_factory=set)
    """Positions of text columns whose numbers jaxcpi itself formatted, so that their decimal mark is a point."""


def text_column(values: pa.Array | pa.ChunkedArray) -> pd.Series:
    if not pa.types.is_dictionary(values.type):
        values = values.dictionary_encode()
    if isinstance(values, pa.ChunkedArray):
        values = values.unify_dictionaries().combine_chunks()
    categories = pd.Index(pd.array(values.dictionary, dtype="str"))
    return pd.Series(pd.Categorical.from_codes(values.indices.fill_null(-1).to_numpy(), categories, validate=False))


def distinct(column: pd.Series) -> tuple[pa.Array, NDArray[np.integer]]:
    """A text column's distinct values, and each row's index into them (-1 for a missing value)."""
    values = pa.array(column.cat.categories.array, pa.large_string())
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values, column.cat.codes.to_numpy()


def trimmed(values: pa.Array) -> pa.Array:
    return pc.utf8_trim(values, SPACES)


def matches(values: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(values, f"^(?:{pattern})$"))


def among(values: pa.Array, choices: Sequence[str]) -> NDArray[np.bool_]:
    return np.asarray(pc.is_in(values, pa.array(choices, values.type)))
