"""The one error that is the user's to fix."""

from numbers import Integral
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the way out. Commands exit with 2."""


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        flag = "--" + name.replace("_", "-")
        raise InputError(f"{flag} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)
