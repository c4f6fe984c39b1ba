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
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.own import own_frame, own_names
from jaxcpi.tables.read import read_table
from jaxcpi.tables.spelling import listing, match
from jaxcpi.tables.table import Table


class Feature(NamedTuple):
    name: str
    column: str
    category: str | None = None
    """If given, the input is 1 where the column has this category, and else 0."""
    coded: bool = False
    """Whether the column's numbers are categories."""

    def of(self, cells: pd.Series) -> pd.Series:
        if self.category is not None:
            places = match([self.category], cells.cat.categories.tolist())
            return ((cells.cat.codes == places[0]) & cells.notna()).astype(np.float32)
        return cells.astype("Int64").astype("category").cat.rename_categories(int) if self.coded else cells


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

    def made_from(self, column: str) -> list[Any]:
        """The inputs that one of the table's columns gives."""
        return [each.name for each in self.layout if each.column == column] or [self.names[column]]

    def of_table(self, table: Table, rows: np.ndarray) -> pd.DataFrame:
        if self.layout:
            return self._as_fitted(
                pd.DataFrame({each.name: each.of(table.frame[each.column].iloc[rows]) for each in self.layout})
            )
        if self.parsed:
            return self._as_fitted(table.frame[list(self.names)].iloc[rows].rename(columns=self.names))
        places = [list(own_names(table).values()).index(name) for name in self.names.values()]
        frame = own_frame(table).iloc[rows, places]
        return self._as_fitted(frame)

    def of_data(self, data: Any, encoder: Encoder) -> pd.DataFrame:
        """From a path or a frame, which may have other columns too."""
        if self.parsed and set(self.names) <= set(encoder.columns):
            return self.of_table(table := read_inputs(data, encoder), np.arange(len(table)))
        if not isinstance(data, pd.DataFrame):
            reading = ReadOptions(kinds=encoder.kinds, missing=encoder.missing, not_missing=encoder.not_missing)
            data = own_frame(read_table(data, reading if isinstance(data, str | os.PathLike) else None))
        if absent := [str(name) for name in self.names.values() if name not in data]:
            raise InputError(f"The model needs the column(s) {listing(absent)}, which the data does not have.")
        return self._as_fitted(data[list(self.names.values())])

    def fitted_on(self, rows: pd.DataFrame) -> tuple["Columns", pd.DataFrame]:
        """The columns of one fit, and its rows without their old numbers, which say something about the others.

        So does a category that only other rows have, and an order of categories that follows their frequency.
        """
        categories = {}
        for name, kind in rows.dtypes.items():
            if isinstance(kind, pd.CategoricalDtype) and not self.hashed:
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
