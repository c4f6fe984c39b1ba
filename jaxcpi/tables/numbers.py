"""Parsing numbers in their common written forms, such as 1,234.5, 1.234,5, (12), 12-, $5 and 5 kg.

As in a spreadsheet, 5% is read as 0.05.
"""

import re
import unicodedata
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcpi.tables.cells import matches

PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_CURRENCY = r"(?:US|R|A|C)?[$€£¥₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|CAD|AUD|INR|CNY|SEK|NOK|DKK|PLN|BRL|kr\.?|zł|Kč"
_MEASURE = r"%|°[CF]?|kg|mg|lbs?|oz|km/h|km|cm|mm|m2|ft|mph|ml|kWh?|ms|sec|min|(?<= )(?:[gmslh]|years?|yrs?|days?)"
_FORMATTED_NUMBER = re.compile(
    rf"(?P<sign>[-+]?) ?(?P<before>{_CURRENCY})? ?(?P<open>\()?(?P<inner>[-+]?)(?P<within>{_CURRENCY})? ?"
    r"(?P<digits>[.,]?[0-9](?:[0-9.,' ]*[0-9])?\.?)(?P<exponent>[eE][-+]?[0-9]+)?"
    rf"(?P<minus>-?) ?(?P<after>{_CURRENCY}|{_MEASURE})?(?(open)\))"
)
_DIGITS = {
    mark: re.compile(
        rf"(?:[0-9]*|[1-9][0-9]{{0,2}}([{group}' ])[0-9]{{3}}(?:\1[0-9]{{3}})*|[1-9][0-9]?(?:,[0-9]{{2}})+,[0-9]{{3}})"
        rf"(?:[{mark}][0-9]*)?"
    )
    for mark, group in ((".", ","), (",", "."))
}
_SIGNS = str.maketrans("−–‐’", "---'")
# A fast, loose filter for what _FORMATTED_NUMBER might match, so that a column of plain text skips the slow parser.
_MAYBE_NUMBER = r"[^\p{Nd}]{0,6}\p{Nd}[\p{Nd}\p{Z}.,．，'’eE+-]*[^\p{Nd}]{0,7}2?"


class Numbers(NamedTuple):
    """Distinct texts parsed with a decimal point and with a decimal comma. NaN marks a text that does not parse."""

    point: NDArray[np.float64]
    comma: NDArray[np.float64]
    units: frozenset[str]

    def under(self, mark: str) -> NDArray[np.float64]:
        return self.comma if mark == "," else self.point

    @property
    def mark(self) -> str | None:
        """The decimal mark with which more of the texts parse as numbers, or None for a tie."""
        lead = int(np.isnan(self.comma).sum()) - int(np.isnan(self.point).sum())
        return None if lead == 0 else "." if lead > 0 else ","


def parse_numbers(texts: pa.Array) -> Numbers:
    point = np.full(len(texts), np.nan)
    plain = matches(texts, PLAIN)
    point[plain] = np.asarray(pc.cast(pc.utf8_ltrim(texts.filter(plain), "+"), pa.float64()))
    dotted = np.asarray(pc.match_substring(texts, "."))
    comma = np.where(dotted, np.nan, point)
    if (dotted & plain).any():
        grouped = matches(texts, r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}")
        comma[grouped] = np.round(point[grouped] * 1000)
    units = set()
    if not plain.all():
        formatted = ~plain & matches(texts, _MAYBE_NUMBER)
        for place, text in zip(np.flatnonzero(formatted), texts.filter(formatted).to_pylist(), strict=True):
            point[place], comma[place], unit = parse_number(text)
            units.add(unit)
    return Numbers(point, comma, frozenset(units - {""}))


def parse_number(text: str) -> tuple[float, float, str]:
    """The value with a decimal point, the value with a decimal comma, and the unit."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    found = _FORMATTED_NUMBER.fullmatch(text) if len(text) < 100 else None
    if found is None:
        return np.nan, np.nan, ""
    negations = [found["sign"], found["inner"], found["minus"]].count("-") + bool(found["open"])
    values = [np.nan, np.nan]
    exponent = int((found["exponent"] or "e0")[1:]) - 2 * (found["after"] == "%")
    for place, (mark, form) in enumerate(_DIGITS.items()):
        if negations < 2 and form.fullmatch(found["digits"]):
            whole, _, fraction = found["digits"].partition(mark)
            if fraction.isdigit() or not fraction:
                digits = re.sub("[^0-9]", "", whole)
                values[place] = float(f"{'-' * negations}{digits}.{fraction}e{exponent}")
    unit = found["before"] or found["within"] or found["after"] or ""
    return values[0], values[1], "" if np.isnan(values).all() else unit
