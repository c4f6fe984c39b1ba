"""Some rows, told by one of a model's inputs."""

import operator
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.tables.spelling import number_text

COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}


class Condition(NamedTuple):
    """The rows where ``column`` has one of ``values`` (relation ``=``), or lies above or below the one value.

    A row whose value is missing is in no group.
    """

    column: str
    relation: str
    values: tuple[Any, ...]
    """Numbers, or the names of categories."""

    @property
    def text(self) -> str:
        values = (value if isinstance(value, str) else number_text(float(f"{value:.13g}")) for value in self.values)
        return f"{self.column}{self.relation}{','.join(values)}"

    @property
    def of_numbers(self) -> bool:
        return not isinstance(self.values[0], str)

    def holds(self, value: Any) -> Any:
        return np.isin(value, self.values) if self.relation == "=" else COMPARISONS[self.relation](value, *self.values)
