"""One object inside a model, while scan accounts for its fields."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Protocol

from jaxcpi.formats.scanning.columns import TracedColumns
from jaxcpi.formats.statement import ScanResult


class Visit(Protocol):
    def __call__(self, found: ScanResult, value: Any, columns: TracedColumns, first: bool = False) -> TracedColumns:
        """Scan another object, and return the columns that it passes on."""


@dataclass(kw_only=True)
class Part:
    value: Any
    fields: dict[str, Any]
    """Those that nothing has accounted for yet. What is left here in the end is reported as unread."""
    columns: TracedColumns
    """Those that it is given, or None if they are unknown."""
    first: bool
    """Whether it is given the model's own inputs."""
    visit: Visit

    @property
    def kinds(self) -> list[str]:
        return kinds_of(self.value)

    @property
    def owner(self) -> str:
        return f"the {type(self.value).__name__}"

    def account_for(self, names: Iterable[str]) -> None:
        """These fields were read, or are known to be parameters that prediction needs, or harmless."""
        for name in list(names):
            self.fields.pop(name, None)


def kinds_of(value: Any) -> list[str]:
    """Classes are known by their names, since those of a skops file are never imported."""
    return [kind.__name__ for kind in type(value).__mro__]


def is_fitted(value: Any) -> bool:
    fields = getattr(value, "__dict__", {})
    return bool(fields.get("_is_fitted")) or any(name.endswith("_") and not name.startswith("__") for name in fields)
