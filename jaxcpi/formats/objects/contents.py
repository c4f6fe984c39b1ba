"""What one field of an object holds, as far as the next objects in it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.objects.traversal import SEED_NAME, Names, Traversal, state_of
from jaxcpi.formats.sklearn.fitted import library_of

_ARRAY_LIBRARIES = ("pandas", "scipy", "numpy", "jax", "jaxlib")
_LONGEST_LIST = 64


@dataclass
class FieldContents:
    parts: list[Any] = field(default_factory=list)
    """Objects with fields of their own. They were not entered."""
    tables: list[Any] = field(default_factory=list)
    """Arrays, frames and series. A list of numbers is an array too."""
    numbers: list[float] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)
    seeds: list[float] = field(default_factory=list)
    unreadable: bool = False


def contents_of(value: Any, name: str = "value") -> FieldContents:
    (traversal := _Sorter()).visit(value, Place("", "", name), None, 0)
    return traversal.found


def is_part(value: Any) -> bool:
    plain = isinstance(value, type | ModuleType) or library_of(value) in _ARRAY_LIBRARIES
    return hasattr(value, "__dict__") and not plain and not hasattr(value, "__code__")


class _Sorter(Traversal):
    def __init__(self) -> None:
        super().__init__()
        self.found = FieldContents()

    def visit(self, value: Any, at: Place, names: Names, depth: int) -> None:
        if not isinstance(value, bool | np.bool_):
            super().visit(value, at, names, depth)

    def on_number(self, value: float, at: Place) -> None:
        self.found.numbers.append(value)

    def on_seed(self, value: float, at: Place) -> None:
        self.found.seeds.append(value)

    def on_size(self, size: int, at: Place) -> None:
        """A list's length counts only through what the list holds."""

    def on_text(self, text: str, at: Place) -> None:
        self.found.texts.append(text)

    def on_texts(self, texts: Sequence[str], at: Place) -> None:
        if len(texts) > _LONGEST_LIST and len(set(texts)) < len(texts):  # A column of the table, and no list of names.
            self.found.tables.append(np.array(texts, object))
        else:
            self.found.texts += texts

    def on_array(self, array: Any, at: Place, names: Names) -> None:
        if SEED_NAME.search(at.attribute):
            self.found.seeds.append(float(array.sum()))
        elif 0 not in array.shape:
            self.found.tables.append(array)

    def on_object_array(self, array: np.ndarray, at: Place, names: Names, depth: int) -> None:
        items = array.ravel().tolist()
        if any(map(is_part, items)):
            self.items(items, at, names, depth)
        elif items:
            self.found.tables.append(array)

    def on_series(self, series: pd.Series, at: Place, names: Names, depth: int) -> None:
        self.found.tables.append(series)

    def on_frame(self, frame: pd.DataFrame, at: Place, depth: int) -> None:
        self.found.tables.append(frame)

    def on_object(self, value: Any, at: Place, names: Names, depth: int) -> None:
        if is_part(value):
            self.found.parts.append(value)
        elif (state := state_of(value)) is None or library_of(value) in ("pandas", "scipy"):
            self.found.unreadable = True
        else:
            self.mapping(state, at, names, depth)

    def on_unreadable(self, at: Place) -> None:
        self.found.unreadable = True
