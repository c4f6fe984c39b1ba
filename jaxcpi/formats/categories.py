"""A table's cells as the categories of a model's file, with the file's own spellings and types."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcpi.tables.frames import cell_text
from jaxcpi.tables.spelling import is_missing, match, number_text, truth
from jaxcpi.tables.table import Table

EMPTY = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None")
"""The texts that pandas reads as a missing value."""


def as_number(text: str) -> float | None:
    try:
        return number if np.isfinite(number := float(text)) else None
    except ValueError:
        return None


SPELLINGS: dict[str, Callable[[str], str]] = {
    "as written": str,
    "whole": lambda text: text if (number := as_number(text)) is None else number_text(number),
    "decimal": lambda text: text if (number := as_number(text)) is None else repr(number),
    "trimmed": str.strip,
    "padded": lambda text: f" {text.strip()}",
    "lower": lambda text: text.strip().lower(),
    "upper": lambda text: text.strip().upper(),
    "title": lambda text: text.strip().title(),
    "true or false": lambda text: text if (said := truth(text)) is None else str(said),
    "1 or 0": lambda text: text if (said := truth(text)) is None else str(int(said)),
}
"""How an owner's code may have turned a cell into the text that the model was given."""


def written(table: Table, column: str, rows: Any = slice(None)) -> tuple[list[str], np.ndarray]:
    """The column's distinct texts as its source spelled them, and each row's place among them, or -1."""
    places, values = pd.factorize((table.frame if table.cells is None else table.cells)[column].iloc[rows])
    return [str(cell_text(value)) for value in values], places


def places_among(texts: Sequence[str], categories: Sequence[Any]) -> np.ndarray:
    """Each text's place among the categories, or -1. The exact spelling decides first, and then the meaning."""
    names = [str(cell_text(category)) for category in categories]
    exact = {name: place for place, name in enumerate(names)}
    by_number = {as_number(name): place for place, name in enumerate(names)} | {None: -1}
    found = (
        exact.get(text, near if near >= 0 else by_number.get(as_number(text), -1))
        for text, near in zip(texts, match(texts, names), strict=True)
    )
    return np.fromiter(found, int, len(texts))


def category_codes(table: Table, column: str, rows: Any, categories: Sequence[Any], fill: Any = None) -> np.ndarray:
    """Each row's place among the categories, or -1. A missing cell has that of ``fill``, if one is given."""
    texts, places = written(table, column, rows)
    for_missing = -1 if fill is None else list(categories).index(fill)
    codes = places_among(texts, categories)
    codes[(codes < 0) & np.array(list(map(is_missing, texts)), bool)] = for_missing
    return np.append(codes, for_missing)[places]


def respelled(table: Table, column: str, rows: Any, spelling: str, fill: str, real: Sequence[str]) -> pd.Categorical:
    """The cells as texts, with ``fill`` for a missing one. A text in ``real`` is a category, even if it is "NA"."""
    texts, places = written(table, column, rows)
    spelled = [fill if text in EMPTY and text not in real else SPELLINGS[spelling](text) for text in texts]
    return pd.Categorical([*spelled, fill])[places].remove_unused_categories()
