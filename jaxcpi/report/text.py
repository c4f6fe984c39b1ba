"""Small pieces of a report's text."""

from jaxcpi.printable import printable

__all__ = ["percent", "printable"]


def percent(rate: float) -> str:
    return f"{100 * rate:.3g}%"
