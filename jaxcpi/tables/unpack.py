"""A file's bytes, unpacked if it is compressed. The content decides, never the name."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.tables import limits
from jaxcpi.tables.spelling import listing

PARQUET = b"PAR1"
ZIP = b"PK\x03\x04"
_BLOCK = 8_000_000
_HELD = 128_000_000
"""Past this size, a file is measured to its end before it is held in memory."""
_SPARE_LINES = 1_000


def read_bytes(path: Path) -> bytes:
    """The unpacked content. A workbook, though it is a zip archive, stays as it is."""
    try:
        with path.open("rb") as file:
            if not file.seekable():
                return _unpack(io.BytesIO(_drain(file)))
            limits.check_size(file.seek(0, io.SEEK_END))
            return _unpack(file)
    except (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile, zipfile.BadZipFile, NotImplementedError) as error:
        raise InputError(f"The compressed file is damaged or cut short ({error}).") from None
    except OSError as error:
        raise InputError(f"The file cannot be read: {error.strerror or error}.") from None


def _drain(pipe: Any) -> bytes:
    held = io.BytesIO()
    while block := pipe.read(_BLOCK):
        held.write(block)
        limits.check_size(held.tell())
    return held.getvalue()


def _unpack(file: Any) -> bytes:
    file.seek(0)
    start = file.read(10)
    file.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return _measured(gzip.GzipFile(fileobj=file))
    if re.match(rb"BZh[1-9]1AY&SY", start):
        return _measured(bz2.BZ2File(file))
    if start.startswith(b"\xfd7zXZ\0"):
        return _measured(lzma.LZMAFile(file))
    if start.startswith(ZIP):
        return _unzip(file)
    return _measured(file)


def _unzip(file: Any) -> bytes:
    archive = zipfile.ZipFile(file)
    limits.check_size(sum(member.file_size for member in archive.infolist()))
    if "[Content_Types].xml" in archive.namelist():
        file.seek(0)
        return bytes(file.read())
    if "content.xml" in archive.namelist():
        raise InputError("OpenDocument files are not read. Save the sheet as .xlsx or .csv.")
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX|\.DS_Store)", name)]
    if len(names) != 1:
        raise InputError(f"The archive holds {len(names)} files ({listing(names, 5)}). Unpack the one with the table.")
    try:
        return _measured(archive.open(names[0]))
    except RuntimeError:
        raise InputError("The archive needs a password or an unusual method. Unpack it first.") from None


def _measured(stream: Any) -> bytes:
    """Read to the end, stopping at the first limit that is passed."""
    blocks: list[bytes] = []
    size = lines = unbroken = 0
    is_text, in_quotes = True, False
    while block := stream.read(_BLOCK):
        is_text = is_text and not (size == 0 and block.startswith((PARQUET, ZIP)))
        size += len(block)
        limits.check_size(size)
        if size <= _HELD:
            blocks.append(block)
        if is_text and size >= _BLOCK:
            unbroken = 0 if b"\n" in block or b"\r" in block or b"}," in block else unbroken + len(block)
            if unbroken > limits.LONGEST_LINE:
                raise InputError(f"A line is longer than the limit of {limits.LONGEST_LINE // 10**6} MB.")
            ends, in_quotes = _row_ends(block, in_quotes)
            lines += ends
            limits.check_shape(lines - _SPARE_LINES, 1)
    if size <= _HELD:
        return b"".join(blocks)
    blocks.clear()
    stream.seek(0)
    return bytes(stream.read(size))


def _row_ends(block: bytes, in_quotes: bool) -> tuple[int, bool]:
    data = np.frombuffer(block, np.uint8)
    ends = data == ord("\n" if b"\n" in block else "\r")
    if b'"' not in block:
        return 0 if in_quotes else int(np.count_nonzero(ends)), in_quotes
    inside = np.logical_xor.accumulate(data == ord('"')) ^ in_quotes
    return int(np.count_nonzero(ends & ~inside)), bool(inside[-1])
