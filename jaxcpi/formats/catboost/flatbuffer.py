"""Reading FlatBuffers with every offset checked, which the Python library of that name leaves undone."""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcpi.formats.damage import require

_ASTRAY = "a part of it lies outside the file"
# Offsets may all lead to one large part, so that a small file unfolds into a huge one.
_MOST_UNFOLDING = 8


@dataclass
class Buffer:
    """Arrays are views of ``data``. If that is writable, changing them changes it."""

    data: memoryview
    read: int = 0

    def number(self, code: str, at: int) -> Any:
        require(0 <= at <= len(self.data) - struct.calcsize(code), _ASTRAY)
        return struct.unpack_from(f"<{code}", self.data, at)[0]

    def follow(self, at: int) -> int:
        return at + int(self.number("I", at))

    def array(self, at: int, kind: Any) -> np.ndarray:
        length, kind = self.number("I", at), np.dtype(kind)
        require(at + 4 + length * kind.itemsize <= len(self.data), _ASTRAY)
        self.read += 4 + length * kind.itemsize
        require(self.read <= _MOST_UNFOLDING * len(self.data), "its parts overlap")
        return np.frombuffer(self.data, kind, length, at + 4)

    @property
    def root(self) -> "FlatTable":
        return FlatTable(self, self.follow(0))


@dataclass(frozen=True)
class FlatTable:
    """A field is known by its place in the schema."""

    buffer: Buffer
    at: int

    def place(self, field: int) -> int | None:
        """None if it has its default."""
        layout = self.at - self.buffer.number("i", self.at)
        offset = (
            self.buffer.number("H", layout + 4 + 2 * field) if 4 + 2 * field < self.buffer.number("H", layout) else 0
        )
        return self.at + offset if offset else None

    def target(self, field: int) -> int | None:
        """Where a table, an array or a text starts."""
        return None if (at := self.place(field)) is None else self.buffer.follow(at)

    def number(self, field: int, code: str, default: Any = 0) -> Any:
        return default if (at := self.place(field)) is None else self.buffer.number(code, at)

    def array(self, field: int, kind: Any) -> np.ndarray:
        return np.zeros(0, kind) if (at := self.target(field)) is None else self.buffer.array(at, kind)

    def text(self, field: int) -> str:
        return self.array(field, np.uint8).tobytes().decode(errors="replace")

    def table(self, field: int) -> "FlatTable":
        require((at := self.target(field)) is not None, "a part of it is missing")
        return FlatTable(self.buffer, at or 0)

    def _items(self, field: int) -> list[int]:
        offsets = self.array(field, "<u4").tolist()
        return [(self.target(field) or 0) + 4 + 4 * place + offset for place, offset in enumerate(offsets)]

    def tables(self, field: int) -> list["FlatTable"]:
        return [FlatTable(self.buffer, at) for at in self._items(field)]

    def texts(self, field: int) -> list[str]:
        return [self.buffer.array(at, np.uint8).tobytes().decode(errors="replace") for at in self._items(field)]
