"""The reader's rules for text as RE2 patterns, so that an ONNX model takes the spellings that jaxcpi takes."""

import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from jaxcpi.tables import dates
from jaxcpi.tables.spelling import (
    FULL_WIDTH,
    MISSING,
    MISSING_EXACTLY,
    NO,
    SPACES,
    TYPESET,
    YES,
    is_yes_no,
    truth,
    value_key,
)


def _literal(text: str) -> str:
    return "".join(char if char.isascii() and char.isalnum() else f"\\x{{{ord(char):x}}}" for char in text)


_SPACE = (
    r"[\p{Z}\x00\t-\r\x1a\x1c-\x1f\x85" + _literal("".join(c for c in SPACES if unicodedata.category(c) == "Cf")) + "]"
)
_SIGNS = {" ": f"{_SPACE}+"} | {plain: f"[{_literal(plain + forms)}]" for plain, forms in TYPESET.items()}


def _whole(forms: Iterable[str]) -> str:
    return f"{_SPACE}*(?i:{'|'.join(forms)}){_SPACE}*"


def _spellings(text: str) -> Iterator[str]:
    """Patterns for the texts that have this one's ``value_key``."""
    key = value_key(text)
    wide = "".join(chr(ord(char) + FULL_WIDTH) if "!" <= char <= "~" else char for char in key)
    ending = r"(?:\.0+)?" if re.fullmatch("-?[0-9]+", key) else r"\.?" if key[-1:].isalpha() else ""
    # The text itself too: RE2 does not know that ß is ss, or that İ is i with a dot.
    forms = {key, wide} | (set() if text.isascii() else {text.removesuffix(".") if key[-1:].isalpha() else text})
    for form in sorted({unicodedata.normalize(normal, form) for form in forms for normal in ("NFC", "NFD")}):
        yield "".join(_SIGNS.get(char) or _literal(char) for char in form) + ending


def category_patterns(categories: Sequence[str]) -> list[str]:
    if is_yes_no(categories):
        words = [YES if truth(value_key(category)) else NO for category in categories]
        return [_whole(form for word in group for form in _spellings(word)) for group in words]
    return [_whole(_spellings(category)) for category in categories]


def missing_pattern(more: Sequence[str]) -> str:
    exact = f"(?-i:{'|'.join(MISSING_EXACTLY)})"
    return _whole([*map(_literal, MISSING), exact, *(form for text in more for form in _spellings(text))])


def literal_pattern(texts: Sequence[str]) -> str:
    return _whole(_literal(text.strip()) for text in texts)


def date_pattern(order: str | None) -> str:
    return _whole(dates.pattern(template) for template in (dates.layout(order), dates.COMPACT))


_RANGES = {
    "century": range(10, 30),
    "year": range(100),
    "month": range(1, 13),
    "day": range(1, 32),
    "hour": range(24),
    "minute": range(60),
    "second": range(60),
}
_CLOCK = {"hour": "[^:]*[t ]<hour>:.*", "minute": "[^:]*:<minute>.*", "second": "[^:]*:[0-9]{2}:<second>.*"}


def bit_patterns(field: str, order: str | None) -> list[str]:
    """For each binary digit of a date's field, lowest first, a pattern for the valid dates in which it is 1.

    ONNX can match text but not cut it, so a field is read with one match per digit.
    """
    patterns = []
    for bit in range(_RANGES[field][-1].bit_length()):
        values = [value for value in _RANGES[field] if value >> bit & 1]
        zero = "0?" if field in ("month", "day", "hour") else "0"
        fields = dates.FIELDS | {field: "|".join(f"{zero * (value < 10)}{value}" for value in values)}
        if field == "month":
            fields["name"] = "|".join(dates.MONTHS[value - 1] for value in values)
        if field in _CLOCK:
            patterns.append("(?s)" + dates.pattern(_CLOCK[field], fields))
        else:
            templates = (dates.layout(order, with_century=field == "century"), dates.COMPACT)
            patterns.append(_whole(dates.pattern(template, fields) for template in templates))
    return patterns


def half_day_pattern(letter: str) -> str:
    return rf"(?is)[^:]*:[0-9:.,]+{_SPACE}?{letter}\.?m.*"
