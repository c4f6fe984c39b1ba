"""Small pieces of a report's text."""

from collections.abc import Mapping
from typing import Any

from jaxcpi.printable import printable

__all__ = ["Report", "percent", "printable"]

Report = Mapping[str, Any]


def percent(rate: float) -> str:
    return f"{100 * rate:.3g}%"
