"""A checkpoint's small records, which carry a version and a checksum, and the checksums of its other files."""

import json
import zlib
from collections.abc import Iterable
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.jobs import objects
from jaxcpi.storage.address import Location

FORMAT = 3
"""Formats 1 and 3 keep a piece's arrays in an Orbax checkpoint, and format 2 in one file of raw bytes. All are read."""

GONE = (FileNotFoundError, NotADirectoryError, IsADirectoryError)
"""The errors which mean that a file is not there. Any other error may be temporary."""


def checksum_of(parts: Iterable[Any]) -> str:
    """The size and CRC-32 of these bytes. It guards against accidents, not against forgery."""
    crc = size = 0
    for part in parts:
        crc, size = zlib.crc32(part, crc), size + len(part)
    return f"{size}:{crc:08x}"


def checksum(path: Location) -> str:
    with path.open("rb") as file:
        return checksum_of(iter(lambda: file.read(1 << 22), b""))


def write_record(path: Location, record: dict[str, Any]) -> None:
    objects.write(path, [json.dumps({"format": FORMAT, "crc": _crc(record), **record}).encode(), b"\n"])


def read_record(path: Location) -> dict[str, Any] | None:
    """The record with its ``format``, or None if it is missing or damaged."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except GONE:
        return None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        return None
    if not isinstance(record, dict) or not isinstance(version := record.pop("format", None), int):
        return None
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a newer jaxcpi. This one reads format {FORMAT}: upgrade jaxcpi."
        )
    return record | {"format": version} if record.pop("crc", None) == _crc(record) else None


def _crc(record: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True).encode())
