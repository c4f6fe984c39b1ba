"""Universal Binary JSON, as far as XGBoost uses it. Arrays of one type are NumPy's, and keep that type."""

import struct
from typing import Any

import numpy as np

from jaxcpi.formats.damage import Damaged, require

_CODES = {"i": "b", "U": "B", "I": "h", "l": "i", "L": "q", "d": "f", "D": "d"}
_NUMBERS = {ord(marker): struct.Struct(f">{code}") for marker, code in _CODES.items()}
_TYPES = {marker: np.dtype(form.format) for marker, form in _NUMBERS.items()}
_MARKERS = {kind: bytes([marker]) for marker, kind in _TYPES.items()}
_CONSTANTS = {ord("Z"): None, ord("T"): True, ord("F"): False}
_OBJECT, _OBJECT_END, _ARRAY, _ARRAY_END, _TEXT, _TYPED, _COUNTED = b"{}[]S$#"


def loads(data: bytes) -> Any:
    value, end = _value(data, 0)
    require(end == len(data), "it goes on after its end")
    return value


def _value(data: bytes, at: int) -> tuple[Any, int]:
    """The value that starts at a place, and the place after it."""
    marker, at = data[at], at + 1
    if marker == _ARRAY:
        return _array(data, at)
    if marker == _TEXT:
        return _text(data, at)
    if marker in _NUMBERS:
        return _NUMBERS[marker].unpack_from(data, at)[0], at + _NUMBERS[marker].size
    if marker in _CONSTANTS:
        return _CONSTANTS[marker], at
    require(marker == _OBJECT, f"byte {at:,} starts no value")
    entries = {}
    while data[at] != _OBJECT_END:
        key, at = _text(data, at)
        require(key not in entries, "it has a key twice")
        entries[key], at = _value(data, at)
    return entries, at + 1


def _length(data: bytes, at: int) -> tuple[int, int]:
    # XGBoost reads no other type of length.
    length = int.from_bytes(data[at + 1 : at + 9])
    if data[at] != ord("L") or length > len(data) - at - 9:
        raise Damaged(f"the length at byte {at:,} is wrong, or the file is cut short")
    return length, at + 9


def _text(data: bytes, at: int) -> tuple[str, int]:
    length, at = _length(data, at)
    return data[at : at + length].decode(), at + length


def _array(data: bytes, at: int) -> tuple[Any, int]:
    if data[at] == _TYPED:
        require(data[at + 2] == _COUNTED, f"the array at byte {at:,} has no length")
        kind, (length, at) = _TYPES[data[at + 1]], _length(data, at + 3)
        return np.frombuffer(data, kind, length, at), at + length * kind.itemsize
    require(data[at] == _COUNTED, f"the array at byte {at:,} has no length")
    items, (length, at) = [], _length(data, at + 1)
    for _ in range(length):
        item, at = _value(data, at)
        items.append(item)
    return items, at


def dumps(value: Any) -> bytes:
    if isinstance(value, dict):
        return b"{" + b"".join(dumps(key)[1:] + dumps(item) for key, item in value.items()) + b"}"
    if isinstance(value, str):
        return b"SL" + len(text := value.encode()).to_bytes(8) + text
    if isinstance(value, np.ndarray):
        stored = value.astype(value.dtype.newbyteorder(">"))
        return b"[$" + _MARKERS[stored.dtype] + b"#L" + len(stored).to_bytes(8) + stored.tobytes()
    if isinstance(value, list):
        return b"[#L" + len(value).to_bytes(8) + b"".join(map(dumps, value))
    if value is None or isinstance(value, bool):
        return {None: b"Z", True: b"T", False: b"F"}[value]
    return b"L" + struct.pack(">q", value) if isinstance(value, int) else b"d" + struct.pack(">f", value)
