"""Inferring a column's kind: number, date, category, or ignored because a model should not learn from it."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcpi.errors import InputError
from jaxcpi.tables import dates
from jaxcpi.tables.cells import among, distinct, matches, trimmed
from jaxcpi.tables.codes import are_codes, named_as_codes
from jaxcpi.tables.numbers import Numbers, parse_numbers
from jaxcpi.tables.options import DATE_ORDERS
from jaxcpi.tables.people import point_to_people
from jaxcpi.tables.spelling import (
    MISSING,
    MISSING_EXACTLY,
    NO,
    NO_QUANTITY,
    YES,
    fold,
    listing,
    quoted,
    tidy,
    truth,
    value_key,
)

_ID_NAME = re.compile(r"(?i:(^|[ _.-])(id|uuid|guid)$|^id[ _.-]|^(unnamed: \d+|index|row ?num(ber)?)$)|[a-z]I[dD]$")
PERSONAL = "personal data"
_MOSTLY = 0.9
_FEW_ROWS = 20
_MANY_VALUES = 100
_LONGEST_CATEGORY = 1_000
# The ranges of a spreadsheet's serial day numbers from 1980 to 2050, and of dates written as YYYYMMDD.
_NUMBERED_DATES = ((29_221, 54_789), (19_000_101, 20_991_231))
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Column(NamedTuple):
    kind: str
    values: pd.Series
    style: str | None = None
    reason: str | None = None
    notice: str | None = None


@dataclass(frozen=True, kw_only=True)
class Hints:
    """What the user's flags and the other columns say about how to read a column."""

    kind: str | None = None
    decimal: str | None = None
    """Set by the user. Like ``order``, it overrides whatever the column's own values suggest."""
    order: str | None = None
    usual_decimal: str | None = None
    """Inferred from other columns or the training file. It is used only if this column is ambiguous."""
    usual_order: str | None = None
    separator: str | None = None
    keep_people: bool = False
    """Whether to keep a column that looks like personal data."""


def numbers_column(name: str, values: NDArray[np.float64], forced: bool, style: str | None = None) -> Column:
    infinite = np.isinf(values)
    notice = (
        f"Column {quoted(name)}: {infinite.sum():,} infinite value(s) count as missing." if infinite.any() else None
    )
    series = pd.Series(np.where(infinite, np.nan, values))
    if not forced and np.isnan(series.to_numpy()).all():
        return Column("ignored", series, reason="empty")
    if not forced and _is_row_counter(name, values):
        return Column("ignored", series, reason="an identifier")
    if not forced and notice is None and _may_be_dates(series):
        notice = (
            f"Column {quoted(name)} was read as numbers. If it holds dates, as 20241231 or as a spreadsheet's "
            f"count of days, add --kind {quoted(name + '=date')}."
        )
    if not forced and named_as_codes(name) and series.nunique() > 2:
        flag = f"--kind {quoted(name + '=category')}"
        notice = f"Column {quoted(name)} was read as numbers. If it holds codes, add {flag}."
    return Column("number", series, style, notice=notice)


def _may_be_dates(values: pd.Series) -> bool:
    least, most = values.min(), values.max()
    return bool(least < most and any(first <= least and most <= last for first, last in _NUMBERED_DATES))


def _is_row_counter(name: str, values: NDArray[np.float64]) -> bool:
    values = values[np.isfinite(values)]
    if len(values) < 5 or (values % 1 != 0).any():
        return False
    if _ID_NAME.search(name):
        return len(np.unique(values)) > max(len(values) / 2, 4)
    in_sequence = len(values) >= _MANY_VALUES and values.max() - values.min() == len(values) - 1
    return bool(in_sequence) and len(np.unique(values)) == len(values)


class TextColumn:
    """A text column. Each distinct value is analyzed once, and weighted by its count."""

    def __init__(
        self, name: str, cells: pd.Series, missing: tuple[str, ...], not_missing: tuple[str, ...], any_date: str
    ) -> None:
        self.name, self.cells, self._any_date = name, cells, any_date
        values, codes = distinct(cells)
        values = trimmed(values)
        lower = pc.utf8_lower(values)
        absent = among(lower, MISSING) | among(values, MISSING_EXACTLY)
        self.doubtful = values.filter(among(values, ["NA", "None", "-"])).to_pylist()
        if missing:
            keys = {value_key(text) for text in missing}
            absent |= np.array([value_key(text) in keys for text in values.to_pylist()], bool)
        if not_missing:
            absent &= ~among(lower, [text.strip().lower() for text in not_missing])
        self.doubtful = [text for text in self.doubtful if absent[among(values, [text])].all()]
        self.texts, self.lower = values.filter(~absent), lower.filter(~absent)
        self.codes = np.append(np.where(absent, -1, np.cumsum(~absent) - 1), -1)[codes]
        self.counts = np.bincount(self.codes + 1, minlength=len(self.texts) + 1)[1:]
        self.vague = among(self.lower, NO_QUANTITY)

    @cached_property
    def numbers(self) -> Numbers:
        return parse_numbers(self.texts)

    @cached_property
    def number_share(self) -> float:
        return self._share(~(np.isnan(self.numbers.point) & np.isnan(self.numbers.comma)))

    @cached_property
    def date_share(self) -> float:
        if self.number_share > 0.5 or self._share(matches(self.texts, r"(?s).*[0-9]{2}.*")) < 0.5:
            return 0
        return self._share(matches(self.texts, self._any_date) & ~matches(self.texts, dates.VERSION))

    @cached_property
    def readings(self) -> dict[str | None, NDArray[np.datetime64]]:
        """The parsed dates for each day-month-year order that fits best.

        The only key is None if no value depends on the order.
        """
        plain = dates.parse_dates(self.texts, None)
        if not (np.isnat(plain) & ~self.vague).any():
            return {None: plain}
        found = {order: dates.parse_dates(self.texts, order) for order in (None, *DATE_ORDERS)}
        failures = {order: int(np.isnat(moments).sum()) for order, moments in found.items()}
        best = [order for order in found if failures[order] == min(failures.values())]
        if None in best:
            return {None: plain}
        if "dmy" in best and not matches(self.texts, r"[0-9]+[-/].*").any():
            best = ["dmy"]  # Nobody writes the month first with dots.
        elif len(best) > 1 and not matches(self.texts, r"[0-9]{2}-.*").all():
            best = [order for order in best if order != "ymd"]
        return {order: found[order] for order in best}

    @property
    def shown_decimal(self) -> str | None:
        return self.numbers.mark if self.number_share >= _MOSTLY else None

    @property
    def shown_order(self) -> str | None:
        return next(iter(self.readings)) if self.date_share >= _MOSTLY and len(self.readings) == 1 else None

    def read(self, hints: Hints) -> Column:
        if hints.kind is not None:
            return {"number": self._numbers, "date": self._dates, "category": self._categories}[hints.kind](hints)
        if not len(self.texts):
            return self._ignored("empty")
        if self.date_share >= _MOSTLY:
            return self._dates(hints)
        if self.number_share >= _MOSTLY and not self._is_codes():
            return self._numbers(hints)
        if reason := self._reason_to_ignore():
            return self._ignored(reason)
        column = self._categories(hints)
        if self.number_share > 0.5 and column.kind == "category":
            why = "leading zeros or over 15 digits"
            if self._words.any():
                why = f"text such as {quoted(self.texts[int(np.argmax(self.counts * self._words))].as_py())}"
            notice = f"{self._subject} has {why} among its numbers, so it was read as categories."
            return column._replace(notice=f"{notice} {column.notice or ''}".strip())
        return column

    @cached_property
    def _words(self) -> NDArray[np.bool_]:
        return np.isnan(self.numbers.point) & np.isnan(self.numbers.comma) & ~self.vague

    @property
    def _subject(self) -> str:
        return f"Column {quoted(self.name)}"

    def _flag(self, kind: str) -> str:
        return f"--kind {quoted(f'{self.name}={kind}')}"

    def _share(self, chosen: NDArray[np.bool_]) -> float:
        return float(self.counts[chosen].sum() / max(self.counts[~self.vague].sum(), 1))

    def _ignored(self, reason: str) -> Column:
        return Column("ignored", self.cells.where(self.codes >= 0), reason=reason)

    def _is_codes(self) -> bool:
        """Whether a mostly numeric column holds codes, such as 01234, 16-digit numbers, V10, or 1, 2, 3 and 4+."""
        if not (words := self._words).any():
            coded = matches(self.texts, "0[0-9]{2,}|[0-9]{16,}").any()
            return bool(coded and (matches(self.texts, "[0-9]+") | self.vague).all())
        few = len(self.texts) <= 12 and self.counts[words].min() > 2
        yes_no = among(self.lower, YES + NO).all()
        if few or yes_no or words.sum() > _FEW_ROWS or _ID_NAME.search(self.name):
            return True
        return are_codes(self.name, self.texts, self.counts, ~words & ~self.vague, words)

    def _reason_to_ignore(self) -> str | None:
        if pc.max(pc.utf8_length(self.texts)).as_py() > _LONGEST_CATEGORY:
            return "free text"
        values, rows = len(self.texts), int(self.counts.sum())
        nearly_all = values >= _MOSTLY * rows and rows >= (5 if _ID_NAME.search(self.name) else _FEW_ROWS)
        if not nearly_all and values <= _MANY_VALUES:
            return None
        words = 1 + pc.mean(pc.count_substring(self.texts, " ")).as_py()
        if nearly_all or values > rows / 2:
            return "free text" if words >= 4 else "an identifier"
        return "free text" if words >= 8 else None

    def _refuse(self, failed: NDArray[np.bool_], what: str, more: str = "") -> None:
        if (failed := failed & ~self.vague).any():
            row = int(np.argmax(np.append(failed, False)[self.codes]))
            text = quoted(self.texts[self.codes[row]].as_py())
            raise InputError(
                f"{self._subject} holds {what}, but row {row + 1:,} of the data has {text}. "
                f"Correct it, or add --missing {text}{more}."
            )

    def _other_kinds(self, hints: Hints) -> str:
        return "" if hints.kind else f", {self._flag('category')} or {self._flag('ignored')}"

    def _numbers(self, hints: Hints) -> Column:
        numbers = self.numbers
        if len(numbers.units) > 1:
            raise InputError(
                f"{self._subject} mixes the units {listing(sorted(numbers.units))}. "
                f"Convert them to one, or add {self._flag('category')} or {self._flag('ignored')}."
            )
        differs = ~np.isnan(numbers.point) & ~np.isnan(numbers.comma) & (numbers.point != numbers.comma)
        mark = hints.decimal or numbers.mark
        if mark is None and differs.any():
            mark = hints.usual_decimal or self._choose_decimal_mark(differs, hints.separator)
        values = numbers.under(mark or ".")
        if hints.kind:  # A column that held 0 and 1 in training may hold no and yes in a later file.
            values = np.where(among(self.lower, YES), 1, np.where(among(self.lower, NO), 0, values))
        expected = "numbers with a decimal comma" if mark == "," else "numbers"
        self._refuse(np.isnan(values), expected, self._other_kinds(hints))
        if "%" in numbers.units:
            self._refuse((abs(values) >= 1) & ~matches(self.texts, ".*[%％].*"), "percentages")
        column = numbers_column(self.name, np.append(values, np.nan)[self.codes], bool(hints.kind), mark)
        if "%" in numbers.units:
            return column._replace(notice=f"{self._subject} holds percentages: 5% was read as 0.05.")
        return column._replace(notice=self._vague_notice("numbers") or column.notice)

    def _vague_notice(self, what: str) -> str | None:
        words = listing(self.texts.filter(self.vague).to_pylist())
        return f"{self._subject} holds {what}, so {words} counts as missing." if words else None

    def _choose_decimal_mark(self, differs: NDArray[np.bool_], separator: str | None) -> str:
        """Choose the decimal mark for values such as 1.234, where it could also be a thousands separator."""
        example = self.texts.filter(differs)[0].as_py()
        beside_whole = (~differs & (self.numbers.point != 0) & ~self.vague).any()
        if "," in example:
            clear = separator == ","
        else:
            clear = separator is None or (separator != ";" and not (beside_whole and differs.sum() > 3))
        if not clear:
            point, comma = self.numbers.point[differs][0], self.numbers.comma[differs][0]
            raise InputError(
                f"{self._subject} has {quoted(example)}, which may mean {point:g} or {comma:g}. "
                "Say which mark is the decimal one: --decimal . or --decimal ,"
            )
        return "."

    def _dates(self, hints: Hints) -> Column:
        order: str | None
        if hints.order:
            order, moments = hints.order, dates.parse_dates(self.texts, hints.order)
        else:
            order = hints.usual_order if hints.usual_order in self.readings else next(iter(self.readings))
            moments = self.readings[order]
            for other, reading in self.readings.items():
                differs = (reading != moments) & ~np.isnat(moments)
                if order != hints.usual_order and differs.any():
                    raise InputError(
                        f"{self._subject} has {quoted(self.texts.filter(differs)[0].as_py())}, which may be "
                        f"{_ORDER_NAMES[str(order)]} or {_ORDER_NAMES[str(other)]}. "
                        f"Add --date-order {order} or --date-order {other}."
                    )
        if hints.kind:
            moments = np.where(np.isnat(moments), dates.parse_numbered_dates(self.texts), moments)
        self._refuse(
            np.isnat(moments), f"dates ({_ORDER_NAMES[order]})" if order else "dates", self._other_kinds(hints)
        )
        notice = self._vague_notice("dates")
        if not (matches(self.texts, f".*[0-9]{{4}}.*|{dates.SERIAL}") | self.vague).all():
            notice = f"{self._subject} has years of two digits, which were read as 1969 to 2068."
        values = pd.Series(np.append(moments, np.datetime64("NaT", "s"))[self.codes])
        return Column("date", values, order, notice=notice)

    def _categories(self, hints: Hints) -> Column:
        personal = point_to_people(self.name, self.texts, self.counts)
        if personal and not hints.keep_people:
            return self._ignored(PERSONAL)
        texts = [tidy(text) for text in self.texts.to_pylist()]
        keys = [value_key(text) for text in texts]
        if _spells_yes_no(set(keys)):
            keys = [str(truth(key)) for key in keys]
        votes: dict[str, Counter[str]] = {}
        for key, text, count in zip(keys, texts, self.counts.tolist(), strict=True):
            votes.setdefault(key, Counter())[text] += count
        names = {key: min(vote, key=lambda text: (-vote[text], text)) for key, vote in votes.items()}
        places = {name: place for place, name in enumerate(sorted(names.values()))}
        codes = np.array([*(places[names[key]] for key in keys), -1])[self.codes]
        values = pd.Series(pd.Categorical.from_codes(codes, pd.Index(list(places), dtype="str"), validate=False))
        remarks = [
            f"spellings such as {listing(sorted(vote), 3)} count as one" for vote in votes.values() if len(vote) > 1
        ]
        remarks = remarks[:1] + [f"{text!r} counts as missing (see --not-missing)" for text in self.doubtful[:1]]
        if personal:
            remarks.insert(0, "its values seem to point to people, and a model that uses it lists them in its files")
        return Column("category", values, notice=f"{self._subject}: {', and '.join(remarks)}." if remarks else None)


def signs(cells: pd.Series) -> tuple[str, ...]:
    """Spellings that do not mean missing in this column: if it contains "+", then "-" is a real value."""
    return ("-",) if among(trimmed(distinct(cells)[0]), ["+"]).any() else ()


def _spells_yes_no(keys: set[str]) -> bool:
    """Whether all are yes or no. Three or more single letters, such as F, N and T, or ON without OFF, are codes."""
    if len(keys) > len(YES + NO) or ("on" in keys and "off" not in keys):
        return False
    return {truth(key) for key in keys} == {True, False} and sum(len(fold(k)) == 1 and k.isalpha() for k in keys) < 3
