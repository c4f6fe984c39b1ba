"""The one error that is the user's to fix."""

import os
import traceback
from numbers import Integral
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the cause and, where there is one, the way out. Commands exit with 2."""


class OwnCodeError(InputError):
    """The owner's own code raised ``error``. ``trace`` is its traceback, from the first frame outside jaxcpi."""

    def __init__(self, what: str, error: BaseException | None = None) -> None:
        super().__init__(
            what if error is None else f"{what} ({type(error).__name__}: {' '.join(str(error).split())[:400]})."
        )
        frames, package = error and error.__traceback__, os.path.dirname(__file__) + os.sep
        while frames and frames.tb_frame.f_code.co_filename.startswith(package):
            frames = frames.tb_next
        self.trace = "".join(traceback.format_exception(type(error), error, frames or None)) if error else ""


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        flag = "--" + name.replace("_", "-")
        raise InputError(f"{flag} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return int(value)
