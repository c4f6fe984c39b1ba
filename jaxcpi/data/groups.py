"""What the user asks about a table, and each secret as the rows that it speaks of."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from jaxcpi.data.band import Band, Rate, choose_band
from jaxcpi.data.secret import parse_mean, parse_secret
from jaxcpi.data.strata import StratumWeights, by_mean, by_rate, within
from jaxcpi.errors import InputError
from jaxcpi.tables.spelling import quoted
from jaxcpi.tables.table import Table

MOST_SECRETS = 4
TASKS = ("classification", "regression")


@dataclass(frozen=True, kw_only=True)
class Question:
    """What the user asks about the data, in the words of the command line."""

    secrets: tuple[str, ...]
    label: str | None = None
    between: tuple[Sequence[Rate], ...] = ()
    """No band, one for all secrets, or one for each."""
    worlds: Sequence[Rate] | None = None
    thresholds: Sequence[Rate] | None = None
    within: tuple[str | None, ...] = ()
    """For each secret, the group that it is a figure of, if not all rows."""
    task: str | None = None
    drop: tuple[str, ...] = ()
    weight: str | None = None
    offset: str | None = None
    id: str | None = None
    """The columns with a role: row weights, an offset on the link's scale, and the customer. None is an input."""
    inputs: frozenset[str] | None = None
    """The only columns that the model takes, where a model's file says so."""

    def __post_init__(self) -> None:
        if not 1 <= len(self.secrets) <= MOST_SECRETS:
            raise InputError(f"Give from 1 to {MOST_SECRETS} secrets, not {len(self.secrets)}.")
        if len(self.between) not in (0, 1, len(self.secrets)):
            raise InputError("Give --between once, or once for each --secret in the same order.")
        if len(self.secrets) > 1 and (self.worlds is not None or self.thresholds is not None):
            raise InputError("--worlds and --thresholds work with one secret. With several, give each a --between.")

        if len(self.within) not in (0, len(self.secrets)):
            raise InputError("With several secrets, within= takes a list that has a group or None for each.")
        if self.task not in (None, *TASKS):
            raise InputError(f"--task must be {' or '.join(TASKS)}, not {self.task!r}.")

    @property
    def role_columns(self) -> tuple[str, ...]:
        return tuple(name for name in (self.weight, self.offset, self.id) if name is not None)

    def band(self, secret: int, rate: float, unit: str | None = None) -> Band:
        between = self.between[secret % len(self.between)] if self.between else None
        return choose_band(rate, between, self.worlds, self.thresholds, unit)


@dataclass(frozen=True, kw_only=True, eq=False)
class Group:
    """A secret: how it was named, its true value, what everyone may know about it, and how rows mix at a value."""

    secret: str
    within: str | None
    figure: str
    """In words, such as "the mean of age"."""
    rate: float
    band: Band
    mix: StratumWeights
    sides: tuple[str, str]
    """The names of the rows that grow with the value, and of the others."""
    column: str | None
    cells: np.ndarray = field(repr=False)
    """Each row's part in the value, which is their mean. NaN for a row that has none."""
    chance: np.ndarray | None = field(default=None, repr=False)
    """See ``Stratification``."""

    @property
    def text(self) -> str:
        return self.secret if self.within is None else f"{self.secret} within {self.within}"

    def measure(self, rows: np.ndarray) -> float:
        return float(np.nanmean(self.cells[rows], dtype=float))


def strata_of(groups: Sequence[Group], cell: np.ndarray | int) -> tuple[Any, ...]:
    return np.unravel_index(cell, [len(group.mix.names) for group in groups], order="F")


def over_cells(shares: Iterable[np.ndarray]) -> np.ndarray:
    """Each cell's share from its strata's, if the secrets are independent."""
    return reduce(lambda joint, own: np.outer(own, joint).ravel(), shares, np.ones(1))


def table_groups(table: Table, question: Question, rows: np.ndarray) -> tuple[tuple[Group, ...], np.ndarray]:
    """The groups, and the cell of each of ``rows``."""
    groups: list[Group] = []
    cell, cells = np.zeros(len(rows), np.int32), 1
    for place in range(len(question.secrets)):
        group, stratum = _group(table, question, place, rows)
        groups.append(group)
        cell, cells = cell + cells * stratum, cells * len(group.mix.names)
    if len({group.text for group in groups}) < len(groups):
        raise InputError("The same secret is given twice.")
    for group, other in permutations(groups, 2):
        if group.within is not None and parse_secret(group.within, table).column == other.column:
            raise InputError(
                f"The size of the group {group.within} counts as public, so {other.secret} cannot be a secret too."
            )
        if group.within is not None and group.within == other.within:
            raise InputError(f"Only one secret can lie within {group.within}.")
    require_rows(groups, cell, 1)
    return tuple(groups), cell


def _group(table: Table, question: Question, place: int, rows: np.ndarray) -> tuple[Group, np.ndarray]:
    given, scope, name = question.secrets[place], np.ones(len(rows), bool), None
    if question.within and (text := question.within[place]) is not None:
        scope, name = (outer := parse_secret(text, table)).mask(table)[rows], outer.text
        if scope.all() or not scope.any():
            raise InputError(f"{'Every' if scope.any() else 'No'} row has {name}, so --within has no group to mean.")
    where, among = ("", "") if name is None else (f" with {name}", f" among those with {name}")
    if (column := parse_mean(given, table)) is None:
        secret = parse_secret(given, table)
        text, column, cells = secret.text, secret.column, secret.mask(table)[rows]
        if cells[scope].all() or not cells[scope].any():
            raise InputError(
                f"{'Every' if cells[scope].any() else 'No'} row{where} has {text}, so there is no rate to hide."
            )
        rate, figure = float(cells[scope].mean()), f"the share of rows with {text}{among}"
        stratified = by_rate(text, cells[scope], band := question.band(place, rate))
        sides = (text + f" and {name}" * bool(name), "the other rows" if name else f"not {text}")
    else:
        text, cells = f"mean({column})", table.frame[column].to_numpy()[rows]
        cells = np.where(np.isfinite(cells), cells, np.nan)
        if pd.Series(cells[scope]).nunique() < 2:
            raise InputError(f"All rows{where} have the same {column} or none, so there is no mean to hide.")
        rate, figure = float(np.nanmean(cells[scope])), f"the mean of {column}" + f" among the rows{where}" * bool(name)
        band = question.band(place, rate, column)
        stratified = by_mean(column, cells[scope], band, 4 ** (len(question.secrets) - 1))
        sides = (f"a higher {column}" + f" and {name}" * bool(name), "the other rows" if name else f"a lower {column}")
    if name is not None:
        stratified, cells = within(stratified, scope, name), np.where(scope, cells, np.nan)
    group = Group(
        secret=text,
        within=name,
        figure=figure,
        rate=rate,
        band=band,
        mix=stratified.mix,
        sides=sides,
        column=column,
        cells=cells,
        chance=stratified.chance,
    )
    return group, stratified.stratum


def middle_shares(groups: Sequence[Group]) -> np.ndarray:
    return over_cells(group.mix.at(group.band.middle) for group in groups)


def cell_name(groups: Sequence[Group], cell: int) -> str:
    return " and ".join(group.mix.names[own] for group, own in zip(groups, strata_of(groups, cell), strict=True))


def require_rows(groups: Sequence[Group], cell: np.ndarray, fewest: int) -> None:
    sizes = np.bincount(cell, minlength=len(middle_shares(groups)))
    if sizes.min() < fewest:
        raise InputError(
            f"The group {quoted(cell_name(groups, int(sizes.argmin())))} is too small: it has {sizes.min():,} rows, "
            f"and needs at least {fewest}. Use more rows, or a wider group."
        )


def outside_band(groups: Sequence[Group]) -> str | None:
    """A sentence about the first group whose true value is not in its band."""
    for group in groups:
        if not (band := group.band).holds(group.rate):
            figure = group.figure.replace("the", "The", 1).replace("of rows with ", "of ", 1)
            return f"{figure} is {band.show(group.rate)}, which is outside the band {band.text}."
    return None
