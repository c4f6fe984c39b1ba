"""Some rows of the arrays in a safetensors file. The library maps a file into memory, which a bucket does not allow."""

import io
import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

import numpy as np
from numpy.typing import NDArray

from jaxcpi.errors import InputError
from jaxcpi.formats.description import FORMAT, check_stored_format
from jaxcpi.storage.address import Location

_LONGEST_HEADER = 100_000_000


class Arrays:
    """jaxcpi's own files, whose arrays are all float32."""

    def __init__(self, file: IO[bytes], place: Location) -> None:
        self._file, self._place = file, place
        size = file.seek(0, io.SEEK_END)
        file.seek(0)
        length = int.from_bytes(file.read(8), "little")
        if length > min(size - 8, _LONGEST_HEADER):
            raise InputError(f"{place} is damaged: it does not start with a whole header.")
        try:
            header = json.loads(file.read(length))
            version = (header.pop("__metadata__", None) or {}).get("jaxcpi_format", str(FORMAT))
            types = {about["dtype"] for about in header.values()}
            self.shapes = {name: tuple(map(_count, about["shape"])) for name, about in header.items()}
            self._starts = {name: 8 + length + _count(about["data_offsets"][0]) for name, about in header.items()}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{place} is damaged: its header cannot be read.") from None
        check_stored_format(version, place)
        if types != {"F32"}:
            raise InputError(f"{place} was not written by jaxcpi: its arrays are not float32.")
        spans = sorted((start, start + 4 * math.prod(self.shapes[name])) for name, start in self._starts.items())
        if [8 + length, *(stop for _, stop in spans)] != [*(start for start, _ in spans), size]:
            raise InputError(f"{place} is damaged: its size does not fit its header.")

    def read(self, name: str, rows: range | None = None) -> NDArray[np.float32]:
        """The whole array, or these rows of it."""
        shape, first = self.shapes.get(name), rows.start if rows else 0
        if shape is None or (rows and rows.stop > shape[0]):
            raise InputError(f"{self._place} was replaced after it was opened. Open it again.")
        array = np.empty(shape if rows is None else (len(rows), *shape[1:]), "<f4")
        self._file.seek(self._starts[name] + first * 4 * math.prod(shape[1:]))
        if self._file.readinto(array.reshape(-1).view(np.uint8)) != array.nbytes:  # type: ignore[attr-defined]
            raise InputError(f"{self._place} is damaged: it was cut short while it was being read.")
        return array


@contextmanager
def open_arrays(place: Location) -> Iterator[Arrays]:
    try:
        with place.open("rb", 1 << 14) as file:
            yield Arrays(file, place)
    except OSError as error:
        raise InputError(f"Cannot read {place}: {error.strerror or error}.") from None


def _count(value: object) -> int:
    if type(value) is not int or not 0 <= value < 1 << 60:
        raise ValueError(value)
    return value
