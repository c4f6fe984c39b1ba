"""The rows that a release selects from."""

from typing import NamedTuple

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Group
from jaxcpi.data.roles import customer_names
from jaxcpi.data.series.fingerprints import content_hashes, mixed, number_hashes, text_hashes
from jaxcpi.errors import InputError
from jaxcpi.tables.spelling import find_name, quoted
from jaxcpi.tables.table import Table


class Candidates(NamedTuple):
    table: Table
    rows: np.ndarray
    """Each candidate's place in the table."""
    groups: tuple[Group, ...]
    cell: np.ndarray
    roles: dict[str, str]
    visible: tuple[str, ...]
    """The columns that reach the outsider, through a model or as they are."""

    @property
    def units(self) -> np.ndarray:
        return self.groups[0].units.among(np.arange(len(self.rows)))

    @property
    def content_columns(self) -> list[str]:
        """The columns by which a new series recognizes its rows. A row number or a weight may change, and is none."""
        names = {*self.visible, *(name for group in self.groups for name in group.columns)} - {self.roles.get("weight")}
        return sorted(name for name, kind in self.table.kinds.items() if name in names and kind != "ignored")

    def hashes(self, id_column: str | None, columns: list[str]) -> np.ndarray:
        """One for each unit: of its ID, or else of its cells in these columns."""
        if id_column is not None:
            return text_hashes(customer_names(self.table, self.table.column(id_column), self.rows[self.units]))
        for name in columns:
            if find_name(name, list(self.table.kinds)) is None:
                raise InputError(
                    f"The earlier release recognizes its rows by their cells, and this table lacks its column "
                    f"{quoted(name)}. Keep that column in the table. --drop leaves it out of a model."
                )
        return content_hashes(self.table, columns, self.rows[self.units])

    def secret_hashes(self) -> np.ndarray:
        """One for each unit, of its values under all the secrets."""
        total = np.zeros(len(units := self.units), np.uint64)
        for group in self.groups:
            total = mixed(total + number_hashes(group.values[units]))
        return total


def candidates_of(dataset: Dataset) -> Candidates:
    assert dataset.table is not None and dataset.rows is not None
    visible = (*dataset.columns, dataset.label, *(name for role, name in dataset.roles.items() if role == "offset"))
    return Candidates(dataset.table, dataset.rows, dataset.groups, dataset.cell, dict(dataset.roles), visible)
