"""Parsing dates in their common written forms.

The patterns use RE2 syntax, which both Arrow and ONNX Runtime support, so an exported model parses dates in the same
way. Times are read as local clock times, and time zones are ignored.
"""

import re
import unicodedata
from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcpi.tables.cells import matches

_ENGLISH_MONTHS = (
    *("jan(?:uary)?", "feb(?:ruary)?", "mar(?:ch)?", "apr(?:il)?", "may", "june?", "july?", "aug(?:ust)?"),
    *("sep(?:t|tember)?", "oct(?:ober)?", "nov(?:ember)?", "dec(?:ember)?"),
)
# German, French, Spanish, Italian, Portuguese and Dutch. No name means two months.
_OTHER_MONTHS = (
    "januar|jän(?:ner)?|janv(?:ier)?|ene(?:ro)?|gen(?:naio)?|janeiro|januari",
    "februar|feber|fév(?:r|rier)?|febrero|febbraio|fevereiro|februari",
    "mär|märz|maerz|mrz|mars|marzo|março|maart|mrt",
    "avr(?:il)?|abr(?:il)?|aprile",
    "mai|mayo|mag(?:gio)?|maio|mei",
    "juni|juin|junio|giu(?:gno)?|junho",
    "juli|juil(?:l|let)?|julio|lug(?:lio)?|julho",
    "aoû|août|ago(?:sto)?|augustus",
    "septembre|sep?tiembre|set(?:tembre|embro)?",
    "okt(?:ober)?|octobre|octubre|ott(?:obre)?|out(?:ubro)?",
    "novembre|noviembre|novembro",
    "dez(?:ember|embro)?|déc(?:embre)?|dic(?:iembre|embre)?",
)


def _any_accents(form: str) -> str:
    """A pattern that matches each accented letter in composed form, in decomposed form, or without its accent."""
    return re.sub("[äçéû]", lambda one: f"(?:{one[0]}|{unicodedata.normalize('NFD', one[0])}?)", form)


MONTHS = tuple(f"{ours}|{_any_accents(other)}" for ours, other in zip(_ENGLISH_MONTHS, _OTHER_MONTHS, strict=True))
FIELDS = {
    "century": "[12][0-9]",
    "year": "[0-9]{2}",
    "month": "0?[1-9]|1[0-2]",
    "name": "|".join(MONTHS),
    "day": "0?[1-9]|[12][0-9]|3[01]",
    "hour": "[01]?[0-9]|2[0-3]",
    "minute": "[0-5][0-9]",
    "second": "[0-5][0-9]",
    "half": "[ap]",
}
PIVOT = 69
"""Two-digit years from here on are in the 1900s, as in POSIX."""
SERIAL = r"[0-9]{1,5}(?:\.[0-9]+)?"
SERIAL_OF_1970 = 25569
"""A spreadsheet counts days from the end of 1899."""

_ENGLISH_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +)?"
_WEEKDAY = (
    r"(?:(?:(?:mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son|lun|mar|mer|jeu|ven|dim|mi[eé]|jue|vie|s[aá]b|dom"
    r"|gio|seg|ter|qu[ai]|sex|maa|din|woe|vri|zat|zon)[a-zçéì]*(?:-feira)?|mo|di|mi|do|fr|sa|so)\.?,? +(?:den )?)?"
)
_CLOCK = r"<hour>:<minute>(?::<second>(?:[.,][0-9]+)?)?(?:[ \x{a0}\x{202f}]?<half>\.?m\.?)?"
_ZONE = r"(?: ?(?:z|utc|gmt)| [a-z]{1,3}t)?(?: ?[+-][0-9]{2}(?::?[0-9]{2})?)?"
_TIME = rf"(?:(?:t|,? +(?:(?:um|à|a las?|alle|às|om) )?){_CLOCK}(?: uhr)?{_ZONE})?"
_ENGLISH_DAY_FIRST = r"<day>(?:st|nd|rd|th|\.)?[-/ ]?<name>\.?,?[-/ ]?<century>?<year>"
_PLAIN_LAYOUTS = (
    "<century><year>[-/.]<month>[-/.]<day>",
    r"<name>\.?[-/ ]<day>(?:st|nd|rd|th)?(?:, ?|[-/ ])<century>?<year>",
    "<century><year>[-/ ]<name>[-/ ]<day>",
    r"<day>(?:st|nd|rd|th|er|\.?[º°]|\.)?(?: de |[-/ ])?<name>\.?,?(?: del? |[-/ ])?<century>?<year>",
)
_ORDERED_LAYOUTS = {
    "dmy": "<day>[-/.]<month>[-/.]<century>?<year>",
    "mdy": "<month>[-/.]<day>[-/.]<century>?<year>",
    "ymd": "<year>[-/.]<month>[-/.]<day>",
}
COMPACT = "<century><year><month><day>"
"""20241231. It could be a number, so it counts only in a column that is known to hold dates."""
EIGHT_DIGITS = "[0-9]{8}"


def layouts(order: str | None) -> list[str]:
    """The templates for a date with an optional time. No text matches more than one of them."""
    return [_WEEKDAY + layout + _TIME for layout in (*_PLAIN_LAYOUTS, *([_ORDERED_LAYOUTS[order]] if order else []))]


def layout(order: str | None, *, with_century: bool = False) -> str:
    """All of ``layouts`` as one template, or only those of their forms that have a four-digit year."""
    forms = [*_PLAIN_LAYOUTS, *([_ORDERED_LAYOUTS[order]] if order else [])]
    if with_century:
        forms = [form.replace("<century>?", "<century>") for form in forms if "<century>" in form]
    return f"{_WEEKDAY}(?:{'|'.join(forms)}){_TIME}"


def pattern(template: str, fields: Mapping[str, str] = FIELDS) -> str:
    return "(?i:" + re.sub("<([a-z]+)>", lambda slot: f"(?:{fields[slot[1]]})", template) + ")"


ANY_DATE = pattern(_WEEKDAY + f"(?:{'|'.join((*_PLAIN_LAYOUTS, *_ORDERED_LAYOUTS.values()))})" + _TIME)
_ENGLISH_LAYOUTS = (*_PLAIN_LAYOUTS[:-1], _ENGLISH_DAY_FIRST, *_ORDERED_LAYOUTS.values())
ENGLISH_DATE = pattern(
    f"{_ENGLISH_WEEKDAY}(?:{'|'.join(_ENGLISH_LAYOUTS)})(?:(?:t|,? +){_CLOCK}{_ZONE})?",
    FIELDS | {"name": "|".join(_ENGLISH_MONTHS)},
)
VERSION = r"[0-9]\.[0-9]+\.[0-9]{2}|[0-9]+\.[0-9]\.[0-9]{2}"
"""Matches version numbers such as 1.2.10, which look like dates but seldom are."""


def parse_dates(texts: pa.Array, order: str | None) -> NDArray[np.datetime64]:
    """Parse each text as a timestamp, or NaT. Without ``order``, ambiguous dates such as 01/02/2024 are NaT."""
    moments = np.full(len(texts), "NaT", "datetime64[s]")
    for template in layouts(order):
        _fill(moments, texts, template, np.isnat(moments))
    return moments


def parse_numbered_dates(texts: pa.Array) -> NDArray[np.datetime64]:
    """Parse texts such as 20241231, and a spreadsheet's serial day numbers. Any other text gives NaT."""
    moments = np.full(len(texts), "NaT", "datetime64[s]")
    _fill(moments, texts, COMPACT, matches(texts, EIGHT_DIGITS))
    serial = matches(texts, SERIAL)
    days = np.asarray(pc.cast(texts.filter(serial), pa.float64())) - SERIAL_OF_1970
    moments[serial] = np.round(days * 86400).astype(np.int64).astype("datetime64[s]")
    return moments


def _fill(moments: NDArray[np.datetime64], texts: pa.Array, template: str, wanted: NDArray[np.bool_]) -> None:
    if not wanted.any():
        return
    named = pattern(template, {name: f"(?P<{name}>{form})" for name, form in FIELDS.items()})
    found = pc.extract_regex(texts.filter(wanted), f"^{named}$")
    places = np.flatnonzero(wanted)[np.asarray(found.is_valid())]
    found = found.drop_null()

    def number(name: str) -> NDArray[np.int64]:
        if f"<{name}>" not in template:
            return np.zeros(len(found), np.int64)
        return np.asarray(pc.cast(pc.utf8_lpad(found.field(name), 1, "0"), pa.int64()))

    month, hour, century, year = number("month"), number("hour"), number("century"), number("year")
    if "<name>" in template:
        names = found.field("name").dictionary_encode()
        which = np.argmax([matches(names.dictionary, f"(?i:{name})") for name in MONTHS], axis=0)
        month = which[np.asarray(names.indices)] + 1
    if "<half>" in template:
        morning, evening = matches(found.field("half"), "[aA]"), matches(found.field("half"), "[pP]")
        hour = hour - 12 * (morning & (hour == 12)) + 12 * (evening & (hour < 12))
    year = year + 100 * np.where(century > 0, century, np.where(year >= PIVOT, 19, 20))
    first = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
    day = first.astype("datetime64[D]") + (number("day") - 1)
    real = day.astype("datetime64[M]") == first
    moments[places[real]] = (day.astype("datetime64[s]") + 3600 * hour + 60 * number("minute") + number("second"))[real]
