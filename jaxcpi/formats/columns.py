"""The owner's own columns as an estimator's inputs. Stored pipelines refer to this module by name."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from jaxcpi.data.encoder import Encoder
from jaxcpi.data.inputs import read_inputs
from jaxcpi.errors import InputError
from jaxcpi.formats.categories import category_codes, respelled, written
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.own import own_frame, own_names
from jaxcpi.tables.read import read_table
from jaxcpi.tables.spelling import find_name, listing, match, quoted
from jaxcpi.tables.table import Table

OFFSET = "(offset)"
"""The name of a frame's last column, if that holds the offsets and is no input."""


class Feature(NamedTuple):
    """One input of a model's file, and how it is made from a column of the table."""

    name: str
    column: str
    category: str | None = None
    """If given, the input is 1 where the column has this category, and else 0."""
    coded: bool = False
    """Whether the column's numbers are categories, which each fit lists anew."""
    categories: tuple[Any, ...] | None = None
    """Those of the old file, by code. Every fit has them all."""
    dtype: str | None = None
    """Of ``categories``, where the library insists on it."""
    numbers: tuple[float, ...] | None = None
    """If given, the input is the number that stands for the row's category."""
    spelling: str | None = None
    """For a model that takes any text as a category: one of ``categories.SPELLINGS``. Its ``categories`` are then
    only those that would otherwise be taken for a missing value."""
    fill: Any = None
    """The category that the owner's code gave to a missing value."""
    missing: float | None = None
    """The number that the old model took for a missing value, as XGBoost does with the zeros of a sparse matrix."""
    exact: bool = False
    """Whether ``category`` must be spelled just so, because the old model took a similar spelling for another one."""

    def of(self, table: Table, rows: Any) -> Any:
        """The input's values in some of the table's rows."""
        if self.spelling is not None:
            return respelled(table, self.column, rows, self.spelling, self.fill, self.categories or ())
        if self.category is not None and self.exact:
            texts, places = written(table, self.column, rows)
            values = np.array([*(text == self.category for text in texts), False], np.float32)[places]
        elif self.category is not None:
            values = (category_codes(table, self.column, rows, [self.category], self.fill) == 0).astype(np.float32)
        elif self.categories is not None:
            codes = category_codes(table, self.column, rows, self.categories, self.fill)
            if self.numbers is None:
                return pd.Categorical.from_codes(codes, pd.Index(list(self.categories), self.dtype))
            values = np.append(self.numbers, np.nan)[codes]
        elif self.coded:
            return (
                table.frame[self.column].iloc[rows].astype("Int64").astype("category").cat.rename_categories(int).array
            )
        else:
            values = table.frame[self.column].iloc[rows].array
        return values if self.missing is None else np.where(values == self.missing, np.nan, values)


@dataclass(frozen=True, kw_only=True)
class Columns:
    names: Mapping[str, Any]
    """From what the table calls each column to what the estimator does, in order."""
    parsed: bool
    """Whether the values are as jaxcpi read them, with text as categories. Else they are the owner's, untouched."""
    hashed: bool = False
    """Whether the estimator takes any text as a category, and none that is missing, as CatBoost does."""
    whole: tuple[Any, ...] = ()
    """The secrets' columns. Their categories are public, so a fit lists them all."""
    categories: Mapping[Any, pd.CategoricalDtype] = field(default_factory=dict)
    """Those of one fit."""
    layout: tuple[Feature, ...] = ()
    """Where the inputs must be those of an earlier model's file, and not just the columns."""
    unnamed: bool = False
    """Whether that file knows its inputs by their positions alone."""
    offset: str | None = None
    """The table's column of offsets, which frames carry along under the name ``OFFSET``."""

    def made_from(self, column: str) -> list[Any]:
        """The inputs that one of the table's columns gives."""
        return [each.name for each in self.layout if each.column == column] or [self.names[column]]

    def of_table(self, table: Table, rows: np.ndarray) -> pd.DataFrame:
        frame = self._inputs_of_table(table, rows)
        return frame if self.offset is None else frame.assign(**{OFFSET: self._offsets(table.frame)[rows]})

    def of_data(self, data: Any, encoder: Encoder) -> pd.DataFrame:
        """From a path or a frame, which may have other columns too."""
        frame = self._inputs_of_data(data, encoder)
        if self.offset is None:
            return frame
        return frame.assign(
            **{OFFSET: self._offsets(data if isinstance(data, pd.DataFrame) else read_table(data).frame)}
        )

    def _offsets(self, frame: pd.DataFrame) -> np.ndarray:
        names = list(map(str, frame.columns))
        if (name := find_name(str(self.offset), names)) is None:
            raise InputError(
                f"The model needs its offset, the column {quoted(str(self.offset))}, which the data lacks."
            )
        return np.asarray(pd.to_numeric(frame.iloc[:, names.index(name)].astype(object), errors="coerce"), float)

    def _inputs_of_table(self, table: Table, rows: np.ndarray) -> pd.DataFrame:
        if self.layout:
            return self._as_fitted(pd.DataFrame({each.name: each.of(table, rows) for each in self.layout}))
        if self.parsed:
            return self._as_fitted(table.frame[list(self.names)].iloc[rows].rename(columns=self.names))
        places = [list(own_names(table).values()).index(name) for name in self.names.values()]
        frame = own_frame(table).iloc[rows, places]
        return self._as_fitted(frame)

    def _inputs_of_data(self, data: Any, encoder: Encoder) -> pd.DataFrame:
        if self.parsed and set(self.names) <= set(encoder.columns):
            return self._inputs_of_table(table := read_inputs(data, encoder), np.arange(len(table)))
        if not isinstance(data, pd.DataFrame):
            reading = ReadOptions(kinds=encoder.kinds, missing=encoder.missing, not_missing=encoder.not_missing)
            data = own_frame(read_table(data, reading if isinstance(data, str | os.PathLike) else None))
        if absent := [str(name) for name in self.names.values() if name not in data]:
            raise InputError(f"The model needs the column(s) {listing(absent)}, which the data does not have.")
        return self._as_fitted(data[list(self.names.values())])

    def fitted_on(self, rows: pd.DataFrame) -> tuple["Columns", pd.DataFrame]:
        """The columns of one fit, and its rows without their old row numbers, which tell about the other rows.

        A category that only other rows have would tell about them too, and so would an order by frequency. Categories
        are therefore listed anew, unless they belong to the signature of an old file.
        """
        categories, fixed = {}, {each.name for each in self.layout if each.categories is not None}
        for name, kind in rows.dtypes.items():
            if isinstance(kind, pd.CategoricalDtype) and not self.hashed and name not in fixed:
                used = (rows[name] if name in self.whole else rows[name].cat.remove_unused_categories()).cat.categories
                listed = used if kind.ordered else pd.Categorical(used.to_numpy()).categories.astype(used.dtype)
                categories[name] = pd.CategoricalDtype(listed, kind.ordered)
        fitted = replace(self, categories=categories)
        return fitted, fitted.recoded(rows).reset_index(drop=True)

    def recoded(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A category that the fit did not have becomes a missing value."""
        frame = frame.copy(deep=False)
        for name, kind in self.categories.items():
            given = frame[name].astype("category").cat
            places = kind.categories.get_indexer(given.categories)
            if self.parsed and (places < 0).any() and not is_numeric_dtype(kind.categories):
                places = match(given.categories.tolist(), kind.categories.tolist())
            frame[name] = pd.Categorical.from_codes(np.append(places, -1).astype(int)[given.codes], dtype=kind)
        return frame

    def _as_fitted(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = self.recoded(frame).reset_index(drop=True)
        for name in frame.select_dtypes("category") if self.parsed and self.hashed else ():
            if frame[name].hasnans:
                frame[name] = frame[name].astype(object).fillna("nan").astype("category")
        return frame
