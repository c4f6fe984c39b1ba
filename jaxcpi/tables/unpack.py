"""A file's bytes, unpacked if it is compressed. The content decides, never the name."""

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
"""Small enough to stay in a cache while its lines are counted."""
_HELD = 128_000_000
"""Past this size, a file is measured to its end before it is held in memory."""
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
        return _measured(lambda: gzip_ng.GzipNGFile(fileobj=rewound(), mode="rb"))
    if re.match(rb"BZh[1-9]1AY&SY", start):
        if bzip2_passes(file, limits.MOST_BYTES):
            limits.check_size(limits.MOST_BYTES + 1)
        return _measured(lambda: bz2.BZ2File(rewound()))
    if start.startswith(b"\xfd7zXZ\0"):
        limits.check_size(stated_xz_size(file))
        return _measured(lambda: lzma.LZMAFile(rewound()))
    return _unzip(rewound()) if start.startswith(ZIP) else _measured(rewound)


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
        return _measured(lambda: archive.open(names[0]))
    except RuntimeError:
        raise InputError("The archive needs a password or an unusual method. Unpack it first.") from None


def _measured(from_start: Callable[[], Any], mind_quotes: bool = False) -> bytes:
    """Read to the end, stopping at the first limit that is passed."""
    stream = from_start()  # A second pass opens it anew, since zlib-ng's reader cannot seek back.
    blocks: list[bytes] = []
    size = lines = unbroken = 0
    is_text, in_quotes, has_quotes = True, False, False
    while block := stream.read(_BLOCK):
        is_text = is_text and not (size == 0 and block.startswith((PARQUET, *WORKBOOKS)))
        size += len(block)
        limits.check_size(size)
        if size <= _HELD:
            blocks.append(block)
        if is_text and size >= _BLOCK:
            unbroken = 0 if b"\n" in block or b"\r" in block or b"}," in block else unbroken + len(block)
            if unbroken > limits.LONGEST_LINE:
                raise InputError(f"A line is longer than the limit of {limits.LONGEST_LINE // 10**6} MB.")
            has_quotes = has_quotes or b'"' in block
            ends, in_quotes = _row_ends(block, in_quotes, mind_quotes)
            lines += ends
            # Following quotes takes longer than unpacking, and matters only where there are too many lines.
            if lines - _SPARE_LINES > limits.MOST_ROWS and has_quotes and not mind_quotes:
                blocks.clear()
                return _measured(from_start, mind_quotes=True)
            limits.check_shape(lines - _SPARE_LINES, 1)
    if size <= _HELD:
        return b"".join(blocks)
    blocks.clear()
    return bytes(from_start().read(size))


def _row_ends(block: bytes, in_quotes: bool, mind_quotes: bool) -> tuple[int, bool]:
    data = np.frombuffer(block, np.uint8)
    ends = data == ord("\n" if b"\n" in block else "\r")
    if not mind_quotes or b'"' not in block:
        return 0 if in_quotes else int(np.count_nonzero(ends)), in_quotes
    inside = np.logical_xor.accumulate(data == ord('"')) ^ in_quotes
    return int(np.count_nonzero(ends & ~inside)), bool(inside[-1])
