"""Detecting a text file's encoding, and converting it to UTF-8."""

import codecs
import re
from contextlib import suppress
from itertools import islice

from jaxcpi.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FROM_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_ESCAPED = re.compile("[\udc80-\udcff]+")
_WESTERN_SIGNS = "€£¥¢°µ²³½¼¾§©®™±×·«»‘’‚“”„–—…•´¡¿\xa0\xad"
_USUAL = (*(f"cp{page}" for page in range(1250, 1257)), "mac_roman", "gb18030", "big5", "cp932", "cp949")
_BLOCK = 4_000_000


def to_utf8(data: bytes, encoding: str | None, notices: list[str]) -> tuple[bytes, str]:
    """The text in UTF-8 without a byte-order mark, and the name of the encoding that it had."""
    if data[257:265] in (b"ustar\x0000", b"ustar  \0"):
        raise InputError("This is a tar archive. Unpack the file with the table.")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), encoding) or _unmarked_utf16(
        data
    )
    data = data.removeprefix(codecs.BOM_UTF8)
    if encoding is not None:
        try:
            return data.decode(encoding).lstrip("\ufeff").encode(), encoding
        except UnicodeError as error:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"Line {line:,} is not valid {encoding}. Name the right one with --encoding.") from None
    _refuse_binary(data[:4096])
    if _is_utf8(data):
        return data, "utf-8"
    text = data.decode("utf-8", "surrogateescape")
    odd = list(islice(_ESCAPED.finditer(text), 2000))
    foreign = [run for run in odd if not _looks_western(text, run)]
    if len(foreign) > 0.05 * len(odd):
        line = text.count("\n", 0, foreign[0].start()) + 1
        raise InputError(
            f"Line {line:,} is not UTF-8, and the file does not say which encoding it has. Save it as UTF-8, "
            f"or give --encoding the name under which this reads right: {_sample_decodings(text, foreign[0])}."
        )
    notices.append("Text that is not UTF-8 was read as Western European (cp1252). If accents are off, use --encoding.")
    return _ESCAPED.sub(lambda run: run[0].translate(_FROM_CP1252), text).encode(), "cp1252"


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _refuse_binary(start: bytes) -> None:
    controls = len(re.findall(rb"[\x01-\x08\x0e-\x19]", start))
    if controls > len(start) / 50 or start.startswith((b"\0", b"%PDF", b"\x93NUMPY", b"ARROW1", b"SQLite format")):
        raise InputError("This is not a table in a known format: CSV, TSV, JSON Lines, Parquet or a workbook.")


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), _BLOCK):
            decoder.decode(data[start : start + _BLOCK], final=start + _BLOCK >= len(data))
    except UnicodeDecodeError:
        return False
    return True


def _looks_western(text: str, run: re.Match[str]) -> bool:
    """Whether a run of non-ASCII bytes is plausible as cp1252.

    Western European text has an accent or two inside a Latin word, or a common symbol. Other scripts give long runs.
    """
    chars = run[0].translate(_FROM_CP1252)
    before, after = text[max(run.start() - 1, 0) : run.start()], text[run.end() : run.end() + 1]
    if chars.isalpha():
        return len(chars) == 1 or (len(chars) <= 3 and (before.isalpha() or after.isalpha()))
    # These bytes are letters in Central European code pages.
    if chars in ("³", "¾", "¥", "¼") and before.isalpha() and after.isalpha():
        return False
    return len(chars) <= 3 and all(char in _WESTERN_SIGNS or char.isalpha() for char in chars)


def _sample_decodings(text: str, run: re.Match[str]) -> str:
    """One word decoded with each common encoding, for the error message.

    Automatic detection is unreliable on so little text, but the file's owner will recognize the right spelling.
    """
    before = re.split("[^A-Za-z]", text[max(run.start() - 8, 0) : run.start()])[-1]
    after = re.split(r'[\s,;"]', text[run.start() : run.start() + 12])[0]
    word, found = (before + after).encode("utf-8", "surrogateescape"), []
    for name in _USUAL:
        with suppress(UnicodeDecodeError):
            found.append(f"{name} {codecs.getincrementaldecoder(name)().decode(word)!r}")
    return ", ".join(found)
