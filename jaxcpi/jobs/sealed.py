"""A checkpoint's small records, which carry a version and a checksum, and the checksums of its other files."""

import json
import zlib
from pathlib import Path
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.formats.atomic import atomic_file

FORMAT = 1
"""Raise it also when a seed comes to give other models, so that no fleet mixes the two."""


def checksum(path: Path) -> str:
    """The file's size and CRC-32. It guards against accidents, not against forgery."""
    crc = size = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            crc, size = zlib.crc32(block, crc), size + len(block)
    return f"{size}:{crc:08x}"


def checksums(folder: Path) -> dict[str, str]:
    return {path.relative_to(folder).as_posix(): checksum(path) for path in sorted(folder.rglob("*")) if path.is_file()}


def write_sealed(path: Path, record: dict[str, Any]) -> None:
    with atomic_file(path) as partial:
        partial.write_text(json.dumps({"format": FORMAT, "crc": _crc(record), **record}) + "\n", encoding="utf-8")


def read_sealed(path: Path) -> dict[str, Any] | None:
    """The record, or None if it is missing or damaged."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (OSError, ValueError, RecursionError):
        return None
    if not isinstance(record, dict) or not isinstance(version := record.pop("format", None), int):
        return None
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a newer jaxcpi. This one reads format {FORMAT}: upgrade jaxcpi."
        )
    return record if record.pop("crc", None) == _crc(record) else None


def _crc(record: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(record, sort_keys=True).encode())
