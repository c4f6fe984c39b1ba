"""The group of rows whose share must stay confidential."""

import math
import operator
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcpi.errors import InputError
from jaxcpi.tables.spelling import find_name, is_missing, match, number_text, quoted, suggestion, truth
from jaxcpi.tables.table import Table

_COMPARISONS = {">=": operator.ge, "<=": operator.le, ">": operator.gt, "<": operator.lt}
MEAN = re.compile(r"\s*mean\s*\((.+)\)\s*", re.IGNORECASE | re.DOTALL)
_SIGN = re.compile("[<>=]")
_MOST_PIECES = 32
_FORMS = "Write COL=VALUE, COL=A,B, COL>N, COL<N, A & B or mean(COL), in quotes if it has <, >, & or brackets."


@dataclass(frozen=True, kw_only=True)
class Secret:
    """The rows where ``column`` has one of ``values`` (relation ``=``), or lies above or below the one value."""

    column: str
    relation: str
    values: tuple[str, ...]

    @property
    def text(self) -> str:
        return f"{self.column}{self.relation}{','.join(self.values)}"

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column,)

    def mask(self, table: Table) -> NDArray[np.bool_]:
        """Which rows are in the group. A row whose value is missing is not."""
        name = table.column(self.column)
        cells, kind = table.frame[name], table.kinds[name]
        if kind == "category":
            places = [place for place in match(self.values, list(cells.cat.categories)) if place >= 0]
            return np.isin(cells.cat.codes.to_numpy(), places)
        data = cells.to_numpy()
        wanted = np.array([float(value) if kind == "number" else np.datetime64(value) for value in self.values])
        if wanted.dtype == "datetime64[D]":  # A day without a time means the whole day.
            data = data.astype("datetime64[D]")
        if self.relation == "=":
            return np.isin(data, wanted)
        return np.asarray(_COMPARISONS[self.relation](data, wanted[0]))


@dataclass(frozen=True)
class Conjunction:
    """The rows that are in all of these groups."""

    parts: tuple[Secret, ...]

    @property
    def text(self) -> str:
        return " & ".join(part.text for part in self.parts)

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(part.column for part in self.parts))

    @property
    def column(self) -> str | None:
        """The one column that decides which rows it means, if there is one."""
        return self.columns[0] if len(self.columns) == 1 else None

    def mask(self, table: Table) -> NDArray[np.bool_]:
        return np.logical_and.reduce([part.mask(table) for part in self.parts])  # type: ignore[no-any-return]


def parse_secret(text: str, table: Table) -> Secret | Conjunction:
    """Read ``COL=VALUE``, ``COL=A,B``, ``COL>N``, ``COL>=N``, ``COL<N`` or ``COL<=N``, or several joined by ``&``.

    Names and values may hold these signs too, as in ``income=>50K`` and ``unit=R&D``: the table says where each ends.
    """
    if not isinstance(text, str):
        raise InputError(f"A secret is a string such as 'housing=yes', not a {type(text).__name__}.")
    pieces = text.split("&")
    parts: list[Secret] = []
    if len(pieces) > _MOST_PIECES:
        return _condition(text, table)
    while pieces:
        part, used = _longest_condition(pieces, table)
        parts, pieces = [*parts, part], pieces[used:]
    parts = list(dict.fromkeys(parts))
    return parts[0] if len(parts) == 1 else Conjunction(tuple(parts))


def _longest_condition(pieces: list[str], table: Table) -> tuple[Secret, int]:
    """The condition that the most pieces at the start make up, and how many those are."""
    for count in range(len(pieces), 0, -1):
        with suppress(InputError):
            return _condition("&".join(pieces[:count]), table), count
    # Without a sign in what follows, the & is part of a name or a value, and the message should quote all of it.
    count = next((place for place in range(1, len(pieces)) if _SIGN.search(pieces[place])), len(pieces))
    is_whole = _SIGN.search(pieces[0]) or MEAN.fullmatch(pieces[0])
    return _condition("&".join(pieces[: count if is_whole else None]), table), count


def _condition(text: str, table: Table) -> Secret:
    if MEAN.fullmatch(text) and not _SIGN.search(text):
        raise InputError(f"{quoted(text.strip())} is not a group of rows. For a mean inside a group, use --within.")
    splits = [
        (text[:place], sign, text[place + len(sign) :])
        for place in range(1, len(text))
        for sign in (">=", "<=", "=", "==", ">", "<")
        if text.startswith(sign, place)
    ]
    if not splits:
        raise InputError(f"The secret {quoted(text)} does not say which rows it means. {_FORMS}")
    errors = []
    for name, sign, rest in splits:
        if (column := find_name(name, list(table.kinds))) is not None:
            try:
                return _secret(table, column, "=" if sign == "==" else sign, rest.strip())
            except InputError as error:
                errors.append((len(name), error))
    if errors:
        raise max(errors, key=operator.itemgetter(0))[1]
    name = splits[0][0].strip()
    if name.endswith("!"):
        raise InputError(f"A secret cannot use !=. A group and the rest give each other away, so name either. {_FORMS}")
    raise InputError(f"There is no column {quoted(name)}. {suggestion(name, list(table.kinds), 'columns')}")


def parse_mean(text: str, table: Table) -> str | None:
    """The column of ``mean(COL)``, or None for a secret of another form."""
    if not (found := isinstance(text, str) and MEAN.fullmatch(text)):
        return None
    if "&" in found[1] and _SIGN.search(found[1]) and find_name(found[1].strip(), list(table.kinds)) is None:
        return None
    column = table.column(found[1].strip())
    if (kind := table.kinds[column]) != "number":
        way = f"For a share, write {column}=VALUE." if kind == "category" else "Say how to read it with --kind."
        raise InputError(f"Column {quoted(column)} does not hold numbers, so it has no mean. {way}")
    return column


def _secret(table: Table, column: str, relation: str, rest: str) -> Secret:
    kind = table.kinds[column]
    if kind == "ignored":
        raise InputError(
            f"Column {quoted(column)} is left out as {table.reasons.get(column, 'asked')}. "
            f"To use it in a secret, add --kind {quoted(column + '=category')} or --kind {quoted(column + '=number')}."
        )
    if not rest:
        raise InputError(f"The secret has nothing after {quoted(column + relation)}. {_FORMS}")
    if kind == "category":
        categories = list(table.frame[column].cat.categories)
        if relation != "=":
            raise InputError(
                f"Column {quoted(column)} holds categories, which {relation} cannot compare. "
                f"Write {column}=VALUE. {suggestion(relation + rest, categories, 'values')}"
            )
        return Secret(column=column, relation="=", values=_categories(rest, column, categories))
    parts = rest.split(",") if relation == "=" else [rest]
    values = [(_number if kind == "number" else _date)(part.strip(), table, column) for part in parts]
    secret = Secret(column=column, relation=relation, values=tuple(dict.fromkeys(values)))
    if relation == "=":
        for value in secret.values:
            if not Secret(column=column, relation="=", values=(value,)).mask(table).any():
                raise InputError(f"Column {quoted(column)} has no value {value}. {_nearest(table, column, value)}")
    return secret


def _categories(text: str, column: str, categories: list[str]) -> tuple[str, ...]:
    """Split at commas, taking the longest run of pieces that names a category."""
    pieces, found = text.split(","), set()
    while pieces:
        runs = [",".join(pieces[:count]).strip() for count in range(len(pieces), 0, -1)]
        places = match([spelling for run in runs for spelling in (run, run.strip("\"'"))], categories)
        hit = next((index for index, place in enumerate(places) if place >= 0), None)
        if hit is None:
            hint = suggestion(runs[-1], categories, "values")
            if runs[-1] and is_missing(runs[-1]):
                hint = f"That spelling counts as missing, unless you add --not-missing {quoted(runs[-1])}."
            raise InputError(f"Column {quoted(column)} has no value {quoted(runs[-1])}. {hint}")
        found.add(categories[places[hit]])
        pieces = pieces[len(pieces) - hit // 2 :]
    return tuple(sorted(found))


def _number(text: str, table: Table, column: str) -> str:
    exponent = "e-2" if text.endswith("%") and _holds_fractions(table, column) else ""
    try:
        value = float(text.removesuffix("%").strip() + exponent)
    except ValueError:
        said = truth(text)
        value = float(said) if said is not None and table.frame[column].dropna().isin((0, 1)).all() else math.nan
    if not math.isfinite(value):
        raise InputError(
            f"Column {quoted(column)} holds numbers, and {quoted(text)} is not one. Write it like 50 or 1234.5."
        )
    return number_text(value)


def _holds_fractions(table: Table, column: str) -> bool:
    """Whether 5% is 0.05 in this column, and not 5."""
    cells = (table.frame if table.cells is None else table.cells)[column]
    signed = isinstance(cells.dtype, pd.CategoricalDtype) and cells.cat.categories.str.contains("%").any()
    return bool(signed or table.frame[column].abs().max() <= 1)


def _date(text: str, table: Table, column: str) -> str:
    if re.fullmatch(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ][0-9]{2}:[0-9]{2}(:[0-9]{2})?)?", text):
        try:
            return str(np.datetime64(text))
        except ValueError:
            pass
    raise InputError(f"Column {quoted(column)} holds dates, and {quoted(text)} is not one. Write it like 2024-12-31.")


def _nearest(table: Table, column: str, value: str) -> str:
    present = table.frame[column].dropna()
    if present.empty:
        return "It has no values at all."
    if table.kinds[column] == "number":
        return f"The nearest is {number_text(present[(present - float(value)).abs().idxmin()])}."
    return f"The nearest is {present[(present - pd.Timestamp(value)).abs().idxmin()]}."
