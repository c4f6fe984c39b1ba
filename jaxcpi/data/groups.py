"""What the user asks about a table, and each secret as the rows that it speaks of."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import permutations
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxcpi.data.band import Band, Rate, choose_band
from jaxcpi.data.roles import read_units
from jaxcpi.data.secret import parse_mean, parse_secret
from jaxcpi.data.strata import StratumWeights, by_mean, by_rate, within
from jaxcpi.data.units import Units
from jaxcpi.errors import InputError
from jaxcpi.tables.spelling import quoted
from jaxcpi.tables.table import Table

if TYPE_CHECKING:
    from jaxcpi.data.series.chain import EarlierRelease

MOST_SECRETS = 16
MOST_CROSSED_SECRETS = 4
"""For a defense that treats every combination of the secrets' sides on its own."""
_MOST_CELLS = 17**MOST_CROSSED_SECRETS
# Weights follow a secret if its sides' mean weights differ by this ratio, and by this many standard errors.
_FOLLOWING_RATIO, _FOLLOWING_ERRORS = 1.25, 4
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
    after: "EarlierRelease | None" = None
    """The release whose selection of rows is continued."""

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


def bands_given(between: Any) -> tuple[Sequence[Rate], ...]:
    """``Question.between``, from one band or a list of bands."""

    def is_list(value: Any) -> bool:
        return hasattr(value, "__iter__") and not isinstance(value, str)

    given = tuple(between) if is_list(between) else (between,)
    if given and not is_list(given[0]):
        return (given,)
    return tuple(tuple(band) if is_list(band) else (band,) for band in given)


@dataclass(frozen=True, kw_only=True, eq=False)
class Group:
    """A secret: how it was named, its true value, what everyone may know about it, and how rows mix at a value."""

    secret: str
    within: str | None
    figure: str
    """In words, such as "the mean of age"."""
    rate: float
    """Its true value. With weights it is a weighted figure, and with customers each of them counts once."""
    band: Band
    mix: StratumWeights
    sides: tuple[str, str]
    """The names of the rows that grow with the value, and of the others."""
    column: str | None
    """None if the secret joins conditions on several columns."""
    columns: tuple[str, ...]
    """All that decide a row's value, with those of ``within``."""
    cells: np.ndarray = field(repr=False)
    """Each row's own value: 1 or 0 for a share. NaN for a row that has none, or lies outside ``within``."""
    values: np.ndarray = field(repr=False)
    """The same for each row's unit. A customer is in a group if any of its rows is, and has the mean of its rows."""
    units: Units = field(repr=False)
    scope: np.ndarray | None = field(default=None, repr=False)
    """Whether each row's unit lies ``within`` the group."""
    side_weights: tuple[float, float] | None = None
    """The mean weight outside and inside the group, if the weights follow the secret."""
    chance: np.ndarray | None = field(default=None, repr=False)
    """See ``Stratification``."""

    @property
    def text(self) -> str:
        return self.secret if self.within is None else f"{self.secret} within {self.within}"

    def measure(self, rows: np.ndarray) -> float:
        """The unweighted figure over these rows."""
        return float(np.nanmean(self.cells[rows], dtype=float))


def is_side_of(rows: np.ndarray, group: Group) -> bool:
    """Whether the mask ``rows`` is the group of this share, or all the rest."""
    is_share = group.band.unit is None and group.scope is None
    return is_share and any(np.array_equal(rows, group.values == side) for side in (0, 1))


def secret_columns(groups: Sequence[Group]) -> list[str]:
    """The columns that the secrets are figures of. An encoder never pools their categories."""
    return [name for group in groups for name in (group.columns if group.column is None else [group.column])]


def strata_of(groups: Sequence[Group], cell: np.ndarray | int) -> tuple[Any, ...]:
    return np.unravel_index(cell, [len(group.mix.names) for group in groups], order="F")


def over_cells(shares: Iterable[np.ndarray]) -> np.ndarray:
    """Each cell's share from its strata's, if the secrets are independent."""
    shares = list(shares)
    if math.prod(map(len, shares)) > _MOST_CELLS:
        raise InputError("This defense cannot take so many secrets at once. Use equalize.")
    return reduce(lambda joint, own: np.outer(own, joint).ravel(), shares, np.ones(1))


def table_groups(table: Table, question: Question, rows: np.ndarray) -> tuple[tuple[Group, ...], np.ndarray]:
    """The groups, and the cell of each of ``rows``."""
    groups: list[Group] = []
    units, cell, cells = read_units(table, question, rows), np.zeros(len(rows), np.int32), 1
    for place in range(len(question.secrets)):
        group, stratum = _group(table, question, place, rows, units)
        if cells * len(group.mix.names) >= 2**31:
            raise InputError(f"{len(question.secrets)} secrets are too many when most are means. Twelve always fit.")
        groups.append(_with_side_weights(group, group.mix.rising[stratum], len(question.secrets)))
        cell, cells = cell + cells * stratum, cells * len(group.mix.names)
    if len({group.text for group in groups}) < len(groups):
        raise InputError("The same secret is given twice.")
    for group, other in permutations(groups, 2):
        if group.within is None or group.scope is None:
            continue
        if group.band.unit is not None and any(is_side_of(group.scope, each) for each in groups):
            continue
        if other.column in parse_secret(group.within, table).columns or is_side_of(group.scope, other):
            raise InputError(
                f"The size of the group {group.within} counts as public, so {other.secret} cannot be a secret too. "
                "Only a mean can lie within a secret's own group, or within all the rest."
            )
    require_rows(groups, cell, 1)
    return tuple(groups), cell


def _group(table: Table, question: Question, place: int, rows: np.ndarray, units: Units) -> tuple[Group, np.ndarray]:
    given, own_scope, name = question.secrets[place], np.ones(len(rows), bool), None
    columns: tuple[str, ...] = ()
    if question.within and (text := question.within[place]) is not None:
        own_scope, name = (outer := parse_secret(text, table)).mask(table)[rows], outer.text
        columns = outer.columns
    scope, first, one = units.any(own_scope), units.among(np.arange(len(rows))), units.noun.removesuffix("s")
    if name is not None and (scope.all() or not scope.any()):
        raise InputError(f"{'Every' if scope.any() else 'No'} {one} has {name}, so --within has no group to mean.")
    counted = first[scope[first]]
    where, also = ("", "") if name is None else (f" with {name}", f" and {name}")
    weighted = "" if units.weights is None else "weighted "
    if (column := parse_mean(given, table)) is None:
        secret = parse_secret(given, table)
        text, column, cells = secret.text, secret.column, secret.mask(table)[rows]
        columns, values = (*secret.columns, *columns), units.any(cells & own_scope)
        if values[counted].all() or not values[counted].any():
            raise InputError(
                f"{'Every' if values[counted].any() else 'No'} {one}{where} has {text}, so there is no rate to hide."
            )
        figure = f"the {weighted}share of {units.noun} with {text}" + (f" among those{where}" if name else "")
        band = question.band(place, rate := _true_value(values, units, counted))
        stratified = by_rate(text, values[counted], band)
        sides = (text + also, "the other rows" if name else f"not {text}")
    else:
        text, cells = f"mean({column})", table.frame[column].to_numpy()[rows]
        columns, cells = (column, *columns), np.where(np.isfinite(cells), cells, np.nan)
        values = units.mean(np.where(own_scope, cells, np.nan))
        if pd.Series(values[counted]).nunique() < 2:
            raise InputError(f"All {units.noun}{where} have the same {column} or none, so there is no mean to hide.")
        figure = f"the {weighted}mean of {column}"
        if name or units.customers is not None:
            figure += f" among the {units.noun}{where}"
        band = question.band(place, rate := _true_value(values, units, counted), column)
        stratified = by_mean(column, values[counted], band, 4 ** (len(question.secrets) - 1))
        sides = (f"a higher {column}{also}", "the other rows" if name else f"a lower {column}")
    if name is not None:
        stratified, cells = within(stratified, scope[first], name), np.where(own_scope, cells, np.nan)
    group = Group(
        secret=text,
        within=name,
        figure=figure,
        rate=rate,
        band=band,
        mix=stratified.mix,
        sides=sides,
        column=column,
        columns=columns,
        cells=cells,
        values=np.where(scope, values, np.nan),
        units=units,
        scope=None if name is None else scope,
        chance=None if stratified.chance is None else units.spread(stratified.chance),
    )
    return group, units.spread(stratified.stratum)


def _true_value(values: np.ndarray, units: Units, counted: np.ndarray) -> float:
    if units.weights is None:
        return float(np.nanmean(values[counted]))
    counted = counted[~np.isnan(values[counted])]
    if not (weights := units.mean(units.weights)[counted]).any():
        raise InputError("All the rows that the secret speaks of have a weight of 0.")
    return float(np.average(values[counted], weights=weights))


def _with_side_weights(group: Group, inside: np.ndarray, secrets: int) -> Group:
    """Find out whether the weights follow the secret."""
    units = group.units
    if units.weights is None:
        return group
    first = units.among(np.flatnonzero(~np.isnan(group.values)))
    sides = [units.mean(units.weights)[first[inside[first] == side]] for side in (False, True)]
    if not all(map(len, sides)):
        return group
    less, more = sorted(means := [float(side.mean()) for side in sides])
    error = math.sqrt(sum(side.var() / len(side) for side in sides))
    # One weight for a whole side is a sampling design, however small the difference.
    by_design = any(np.ptp(side) == 0 for side in sides)
    if more - less <= max(_FOLLOWING_ERRORS * error, 1e-9 * more) or (more < _FOLLOWING_RATIO * less and not by_design):
        return group
    if secrets > 1 or not group.mix.plain or not less:
        raise InputError(
            f"The weights follow the secret {group.text}: their mean is {means[1]:.3g} for {group.sides[0]}, and "
            f"{means[0]:.3g} for {group.sides[1]}. That can be audited only for a single share of all rows, with "
            "weights above 0. Give the whole table that this sample was drawn from."
        )
    return replace(group, side_weights=(means[0], means[1]))


def row_shares(group: Group, values: np.ndarray) -> np.ndarray:
    """[values, strata]: the strata's shares of the units, without their weights, at these values of the secret."""
    shares = group.mix.at(values)
    if group.side_weights is None:
        return shares
    shares = shares / group.side_weights
    return shares / shares.sum(axis=-1, keepdims=True)  # type: ignore[no-any-return]


def middle_shares(groups: Sequence[Group]) -> np.ndarray:
    return over_cells(group.mix.at(group.band.middle) for group in groups)


def require_rows(groups: Sequence[Group], cell: np.ndarray, fewest: int) -> None:
    """Of each stratum of each secret. Their combinations may be empty."""
    units = groups[0].units
    for group, stratum in zip(groups, strata_of(groups, cell[units.among(np.arange(len(cell)))]), strict=True):
        sizes = np.bincount(stratum, minlength=len(group.mix.names))
        if sizes.min() < fewest:
            raise InputError(
                f"The group {quoted(group.mix.names[sizes.argmin()])} is too small: it has {sizes.min():,} "
                f"{units.noun}, and needs at least {fewest}. Use more rows, or a wider group."
            )


def rarest_stratum(groups: Sequence[Group], cell: np.ndarray) -> np.ndarray:
    """A number for each row's rarest stratum under any secret. Splitting by it gives every part its share of each."""
    if len(groups) == 1:
        return cell
    offsets = np.cumsum([0, *(len(group.mix.names) for group in groups)])[:-1]
    strata = np.stack(strata_of(groups, cell)) + offsets[:, None]
    return np.take_along_axis(strata, np.bincount(strata.ravel())[strata].argmin(axis=0)[None], axis=0)[0]


def outside_band(groups: Sequence[Group]) -> str | None:
    """A sentence about the first group whose true value is not in its band."""
    for group in groups:
        if not (band := group.band).holds(group.rate):
            figure = group.figure.replace("the", "The", 1).replace("of rows with ", "of ", 1)
            return f"{figure} is {band.show(group.rate)}, which is outside the band {band.text}."
    return None
