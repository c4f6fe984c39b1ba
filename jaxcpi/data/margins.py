"""Several secrets as the margins of one table, and the tables that raking makes of it at other values."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcpi.data.band import Band
from jaxcpi.data.groups import Group, is_side_of
from jaxcpi.data.raking import Margins, margins_of, rake
from jaxcpi.errors import InputError

_MOST_PATTERNS, _FINEST, _COARSEST = 16_384, 1 / 8, 2
_MOST_CORNERS = 64


def exclusive_sets(groups: Sequence[Group]) -> list[list[int]]:
    """The shares of all rows, put together where they are categories of one column and no row is in two of them."""
    sets: list[list[int]] = []
    for secret, group in enumerate(groups):
        if group.band.unit is not None or group.scope is not None:
            continue
        for members in sets:
            others = [groups[member] for member in members]
            if all(other.column == group.column and not (other.values * group.values).any() for other in others):
                members.append(secret)
                break
        else:
            sets.append([secret])
    for members in sets:
        if len(members) > 1 and sum(groups[secret].band.high for secret in members) >= 1:
            raise InputError(
                f"No row is in two of {', '.join(groups[secret].text for secret in members)}, but the upper ends of "
                "their bands add up to 100% or more. Narrow the bands, or leave one out if the others give it away."
            )
    return sets


def public_scopes(groups: Sequence[Group]) -> list[np.ndarray]:
    """The groups of ``--within`` whose size is public, because it is no secret's."""
    scopes: list[np.ndarray] = []
    for scope in (group.scope for group in groups if group.scope is not None):
        known = any((scope == other).all() or (scope != other).all() for other in scopes)
        if not known and not any(is_side_of(scope, group) for group in groups):
            scopes.append(scope)
    return scopes


def secret_margins(groups: Sequence[Group]) -> Margins:
    """One figure for each secret, centered on its band's middle. Then one for each public group, at its own size."""
    scopes, units = public_scopes(groups), groups[0].units.among(np.arange(len(groups[0].values)))
    centers = [*(group.band.middle for group in groups), *(scope[units].mean() for scope in scopes)]
    return margins_of(np.column_stack([*(group.values for group in groups), *scopes]), np.array(centers))


def with_public(margins: Margins, rates: np.ndarray) -> np.ndarray:
    """All figures' values in a table with these secrets."""
    return np.append(rates, margins.centers[len(rates) :])


class Patterns(NamedTuple):
    """Rows that have nearly the same features, taken together, so that raking costs less."""

    margins: Margins
    """Each pattern's mean features."""
    sizes: np.ndarray
    members: np.ndarray
    """The rows, sorted by pattern. Patterns are sorted by cell."""
    possible: int
    """How many patterns the whole table has."""


def patterns_of(margins: Margins, cell: np.ndarray, rows: np.ndarray) -> Patterns:
    width = _FINEST
    while True:
        keys = pd.DataFrame(np.column_stack([cell, np.floor(margins.features / width), margins.counted]))
        pattern = keys.groupby(list(keys.columns)).ngroup().to_numpy()
        if pattern.max() < _MOST_PATTERNS or width >= _COARSEST:
            break
        width *= 2
    members = rows[np.argsort(pattern[rows], kind="stable")]
    starts, sizes = np.unique(pattern[members], return_index=True, return_counts=True)[1:]
    features = np.add.reduceat(margins.features[members], starts) / sizes[:, None]
    return Patterns(margins.at(members[starts])._replace(features=features), sizes, members, int(pattern.max()) + 1)


def corners_of(bands: Sequence[Band]) -> np.ndarray:
    """[corners, secrets]: every secret at an end of its band. Of many corners, a fixed sample."""
    if 2 ** len(bands) <= _MOST_CORNERS:
        high = np.array(list(product((False, True), repeat=len(bands))))
    else:
        half = np.random.default_rng(0).random((_MOST_CORNERS // 2, len(bands))) < 0.5
        high = np.concatenate([half, ~half])
    return np.where(high, [band.high for band in bands], [band.low for band in bands])


def check_reachable(groups: Sequence[Group], cell: np.ndarray, fewest: int) -> None:
    """Refuse bands with a corner at which the raked table rests on fewer than ``fewest`` effective units."""
    patterns = patterns_of(secret_margins(groups), cell, groups[0].units.among(np.arange(len(cell))))
    middle = np.array([group.band.middle for group in groups])
    for corner in corners_of([group.band for group in groups]):
        # Raking only approaches a share of 0.
        shares = rake(
            patterns.margins, patterns.sizes, with_public(patterns.margins, middle + 0.99 * (corner - middle))
        )
        if shares is None or (shares**2 / patterns.sizes).sum() * fewest > 1:
            values = ", ".join(f"{g.text} at {g.band.show(value)}" for g, value in zip(groups, corner, strict=True))
            raise InputError(
                f"The secrets depend on each other too much for these bands: the table has too few rows to stand for "
                f"one with {values}. Narrow the bands, or leave out a secret that nearly follows from the others."
            )
