"""The sampling units: what is counted, split and selected. They are rows, or with ``--id`` whole customers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Units:
    """A unit is named by the number of its first row, so code that works on row numbers works on customers too."""

    customers: np.ndarray | None = None
    """Each row's customer, numbered from 0 without gaps."""
    weights: np.ndarray | None = None
    """Each row's weight."""

    @property
    def noun(self) -> str:
        return "rows" if self.customers is None else "customers"

    @cached_property
    def first_row(self) -> np.ndarray:
        """For each row, the first row of its customer."""
        assert self.customers is not None
        return np.unique(self.customers, return_index=True)[1][self.customers]

    def among(self, rows: np.ndarray) -> np.ndarray:
        """The units of ``rows``, which hold whole customers."""
        return rows if self.customers is None else rows[self.first_row[rows] == rows]

    def rows_of(self, generator: np.random.Generator, units: np.ndarray) -> np.ndarray:
        """All rows of these units. Customers' rows are shuffled, since the table's order could tell something."""
        if self.customers is None:
            return units
        return generator.permutation(np.flatnonzero(np.isin(self.first_row, units)))

    def any(self, mask: np.ndarray) -> np.ndarray:
        """For each row, whether some row of its unit is in ``mask``."""
        return mask if self.customers is None else (np.bincount(self.customers, mask) > 0)[self.customers]

    def mean(self, values: np.ndarray) -> np.ndarray:
        """For each row, the mean over its unit's rows. Missing values are passed over."""
        if self.customers is None:
            return values
        present = ~np.isnan(values)
        sums, counts = np.bincount(self.customers, np.where(present, values, 0)), np.bincount(self.customers, present)
        return np.where(counts > 0, sums / np.maximum(counts, 1), np.nan)[self.customers]

    def spread(self, per_unit: np.ndarray) -> np.ndarray:
        """From one value for each unit, in the order of their first rows, to one for each row."""
        if self.customers is None:
            return per_unit
        return per_unit[np.unique(self.first_row, return_inverse=True)[1]]
