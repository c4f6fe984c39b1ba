"""Reading a stranger's file, so that whatever is wrong with it ends in one message."""

import os
import stat
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

from jaxcpi.errors import InputError

MOST_BYTES = 500_000_000
# What plain code raises on values of the wrong type, length or range.
_FAULTS = (LookupError, ValueError, TypeError, AttributeError, ArithmeticError, StopIteration, struct.error)


class Damaged(ValueError):
    """Its text says what is wrong, to follow "the file is damaged:"."""


class PastLimit(ValueError):
    """Its text names the limit."""


def require(holds: Any, fault: str) -> None:
    if not holds:
        raise Damaged(fault)


@contextmanager
def refusing_damage(path: object) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except PastLimit as limit:
        raise InputError(f"{path} is past the limit of {limit}.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be read.") from None
    except Damaged as fault:
        raise InputError(f"{path} is damaged: {fault}.") from None
    except _FAULTS as error:
        raise InputError(f"{path} is damaged or cut short ({type(error).__name__}: {str(error)[:120]}).") from error


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Only a plain file: a pipe or a device might never end."""
    try:
        if not stat.S_ISREG(os.stat(place := os.path.expanduser(path)).st_mode):
            raise InputError(f"{path} is not a plain file.")
        with open(place, "rb") as file:
            yield file
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def contents(path: str | os.PathLike[str]) -> bytes:
    with opened(path) as file:
        if os.fstat(file.fileno()).st_size > MOST_BYTES:
            raise InputError(f"{path} is past the limit of {MOST_BYTES // 10**6} MB for such a file.")
        return file.read()


def zip_members(head: bytes, path: str | os.PathLike[str]) -> list[str]:
    """The names in a zip archive whose first bytes are ``head``. Any other file has none."""
    if not head.startswith(b"PK"):
        return []
    with opened(path) as file, refusing_damage(path):
        try:
            return zipfile.ZipFile(file).namelist()
        except (zipfile.BadZipFile, NotImplementedError):
            raise InputError(f"{path} is a zip archive that is damaged or cut short.") from None
