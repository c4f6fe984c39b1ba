"""Reading a file's bytes, and decompressing them if needed. The compression is detected from the content."""

import bz2
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
from zlib_ng import gzip_ng, zlib_ng

from jaxcpi.errors import InputError
from jaxcpi.storage.address import Location
from jaxcpi.tables import limits
from jaxcpi.tables.sizes import bzip2_passes, stated_xz_size
from jaxcpi.tables.spelling import listing

PARQUET = b"PAR1"
ZIP = b"PK\x03\x04"
WORKBOOKS = (ZIP, b"\xd0\xcf\x11\xe0")
OPEN_DOCUMENT = b"application/vnd.oasis.opendocument"
_DAMAGE: Any = (
    *(EOFError, NotImplementedError, zlib.error, zlib_ng.error),
    *(gzip_ng.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile),
)
_BLOCK = 1_000_000
"""The size of one read, which is small enough to stay in the CPU cache while its lines are counted."""
_MOST_UNCHECKED_BYTES = 128_000_000
"""Above this size, the whole file is first checked against the limits, and only then loaded into memory."""
_SPARE_LINES = 1_000


def read_bytes(path: Location) -> bytes:
    """The unpacked content. A workbook, though it is a zip archive, stays as it is."""
    try:
        with path.open("rb") as file:
            if not file.seekable():
                return _unpack(io.BytesIO(_drain(file)))
            limits.check_size(file.seek(0, io.SEEK_END))
            return _unpack(file)
    except _DAMAGE as error:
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
    def rewound() -> Any:
        file.seek(0)
        return file

    start = rewound().read(10)
    if start.startswith(b"\x1f\x8b"):
        return _read_within_limits(lambda: gzip_ng.GzipNGFile(fileobj=rewound(), mode="rb"))
    if re.match(rb"BZh[1-9]1AY&SY", start):
        if bzip2_passes(file, limits.MOST_BYTES):
            limits.check_size(limits.MOST_BYTES + 1)
        return _read_within_limits(lambda: bz2.BZ2File(rewound()))
    if start.startswith(b"\xfd7zXZ\0"):
        limits.check_size(stated_xz_size(file))
        return _read_within_limits(lambda: lzma.LZMAFile(rewound()))
    return _unzip(rewound()) if start.startswith(ZIP) else _read_within_limits(rewound)


def _unzip(file: Any) -> bytes:
    archive = zipfile.ZipFile(file)
    limits.check_size(sum(member.file_size for member in archive.infolist()))
    if {"[Content_Types].xml", "content.xml"} & set(archive.namelist()):
        file.seek(0)
        return bytes(file.read())
    names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(__MACOSX|\.DS_Store)", name)]
    if len(names) != 1:
        raise InputError(f"The archive holds {len(names)} files ({listing(names, 5)}). Unpack the one with the table.")
    try:
        return _read_within_limits(lambda: archive.open(names[0]))
    except RuntimeError:
        raise InputError("The archive needs a password or an unusual method. Unpack it first.") from None


def _read_within_limits(from_start: Callable[[], Any], track_quotes: bool = False) -> bytes:
    """Read to the end, stopping at the first limit that is passed."""
    stream = from_start()  # A second pass opens it anew, since zlib-ng's reader cannot seek back.
    blocks: list[bytes] = []
    size = lines = unbroken = 0
    is_text, in_quotes, has_quotes = True, False, False
    while block := stream.read(_BLOCK):
        is_text = is_text and not (size == 0 and block.startswith((PARQUET, *WORKBOOKS)))
        size += len(block)
        limits.check_size(size)
        if size <= _MOST_UNCHECKED_BYTES:
            blocks.append(block)
        if is_text and size >= _BLOCK:
            unbroken = 0 if b"\n" in block or b"\r" in block or b"}," in block else unbroken + len(block)
            if unbroken > limits.LONGEST_LINE:
                raise InputError(f"A line is longer than the limit of {limits.LONGEST_LINE // 10**6} MB.")
            has_quotes = has_quotes or b'"' in block
            ends, in_quotes = _row_ends(block, in_quotes, track_quotes)
            lines += ends
            # Tracking quoted line breaks is slower than decompressing, so do it only if there seem to be too many rows.
            if lines - _SPARE_LINES > limits.MOST_ROWS and has_quotes and not track_quotes:
                blocks.clear()
                return _read_within_limits(from_start, track_quotes=True)
            limits.check_shape(lines - _SPARE_LINES, 1)
    if size <= _MOST_UNCHECKED_BYTES:
        return b"".join(blocks)
    blocks.clear()
    return bytes(from_start().read(size))


def _row_ends(block: bytes, in_quotes: bool, track_quotes: bool) -> tuple[int, bool]:
    data = np.frombuffer(block, np.uint8)
    ends = data == ord("\n" if b"\n" in block else "\r")
    if not track_quotes or b'"' not in block:
        return 0 if in_quotes else int(np.count_nonzero(ends)), in_quotes
    inside = np.logical_xor.accumulate(data == ord('"')) ^ in_quotes
    return int(np.count_nonzero(ends & ~inside)), bool(inside[-1])
