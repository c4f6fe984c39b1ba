"""A secret as one idea: it parts the rows into strata, and says what share each has at a value of the secret.

A rate has two strata. A mean has one for each range of its column, and moves by exponential tilting. Either has one
more, of a fixed share, for the rows that it does not speak of.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcpi.data.band import Band
from jaxcpi.errors import InputError

_GRID = 33
_ROWS_FOR_A_RANGE, _FEWEST_RANGES, _MOST_RANGES = 400, 4, 16
# A tilt must leave a tenth of the rows in effect, and not rest on a few far values.
_LEAST_EFFECTIVE, _MOST_ERROR = 0.1, 4.0


@dataclass(frozen=True, kw_only=True, eq=False)
class StratumWeights:
    values: np.ndarray
    shares: np.ndarray
    """[values, strata]. Between the values, shares lie on a line."""
    floor: np.ndarray
    """The share that each stratum has at least, wherever the value lies in the band."""
    rising: np.ndarray
    """Which strata grow with the value. They are the secret's group."""
    names: tuple[str, ...]

    def at(self, value: float | np.ndarray) -> np.ndarray:
        return np.stack([np.interp(value, self.values, column) for column in self.shares.T], axis=-1)

    @property
    def plain(self) -> bool:
        """Whether the value is just the share of the second of two strata."""
        return bool(self.shares.shape == (2, 2) and (self.values == (0, 1)).all())


class Stratification(NamedTuple):
    mix: StratumWeights
    stratum: np.ndarray
    chance: np.ndarray | None = None
    """Each row's chance to be in the part that all the band's worlds have in common, unless a stratum's are alike."""


def by_rate(text: str, inside: np.ndarray, band: Band) -> Stratification:
    mix = StratumWeights(
        values=np.array([0.0, 1.0]),
        shares=np.eye(2),
        floor=np.array([1 - band.high, band.low]),
        rising=np.array([False, True]),
        names=(f"not {text}", text),
    )
    return Stratification(mix, inside.astype(np.int32))


def by_mean(column: str, cells: np.ndarray, band: Band, other_strata: int) -> Stratification:
    """Everything is worked out from the rows as they would be at the band's middle, and not as they are.

    Rows without a value count as lying at the middle.
    """
    levels, level, counts = np.unique(
        np.where(np.isfinite(cells), cells, band.middle), return_inverse=True, return_counts=True
    )
    own, present = counts / counts.sum(), np.bincount(level, np.isfinite(cells)) / len(cells)
    low, middle, high = (_tilted(levels, own, present, value) for value in (band.low, band.middle, band.high))
    if not (_sound(levels, own, low) and _sound(levels, own, high)):
        raise InputError(
            f"The table cannot reach a mean of {column} from {band.text} without resting on a few rows. "
            f"It reaches about {' to '.join(map(band.show, _reach(levels, own, present)))}. Give a band inside that."
        )
    ranges = int(np.clip(len(cells) // (_ROWS_FOR_A_RANGE * other_strata), _FEWEST_RANGES, _MOST_RANGES))
    place = np.unique(np.floor((np.cumsum(middle) - middle / 2) * ranges), return_inverse=True)[1]
    shares, counted = np.bincount(place, middle), middle * present / own
    weights = np.bincount(place, counted)
    means = np.bincount(place, counted * levels) / np.maximum(weights, 1e-300)
    means = np.where(weights > 0, means, band.middle)
    if not means[0] < band.low < band.high < means[-1]:
        raise InputError(
            f"Most rows have the same {column}, so its mean cannot move from {band.text}. Narrow the band."
        )
    values = np.linspace(band.low, band.high, _GRID)
    grid = np.stack([_tilted(means, shares, weights, value) for value in values])
    # The logarithm of a row's weight is concave in the tilt, so it is least at an end of the band.
    common = np.minimum(low, high)
    ends = np.searchsorted(place, np.arange(len(means)), "right") - 1
    mix = StratumWeights(
        values=values,
        shares=grid,
        floor=np.minimum(np.bincount(place, common), grid.min(axis=0)),
        rising=grid[-1] > grid[0],
        names=tuple(
            f"{column} from {a:,.6g} to {b:,.6g}"
            for a, b in zip(levels[np.append(0, ends[:-1] + 1)], levels[ends], strict=True)
        ),
    )
    return Stratification(mix, place[level].astype(np.int32), (common / own)[level])


def within(stratified: Stratification, scope: np.ndarray, name: str) -> Stratification:
    """From the strata of the rows in ``scope`` to those of all rows. The group keeps its size."""
    mix, size = stratified.mix, float(scope.mean())
    stratum, chance = np.zeros(len(scope), np.int32), np.ones(len(scope))
    stratum[scope], chance[scope] = stratified.stratum + 1, 1 if stratified.chance is None else stratified.chance
    widened = StratumWeights(
        values=mix.values,
        shares=np.insert(size * mix.shares, 0, 1 - size, axis=1),
        floor=np.append(1 - size, size * mix.floor),
        rising=np.append(False, mix.rising),
        names=(f"not {name}", *(f"{each} and {name}" for each in mix.names)),
    )
    return Stratification(widened, stratum, None if stratified.chance is None else chance)


def _tilted(levels: np.ndarray, shares: np.ndarray, counted: np.ndarray, mean: float) -> np.ndarray:
    """The shares times exp(θ · level), with the θ that gives ``mean``. Of each share, only ``counted`` has a value."""
    center = counted @ levels / counted.sum()
    spread = np.sqrt(counted @ (levels - center) ** 2 / counted.sum())
    standard, wanted, theta, low, high = (levels - center) / spread, (mean - center) / spread, 0.0, -50.0, 50.0
    for _ in range(100):
        factors = np.exp(theta * standard - max(theta * standard[0], theta * standard[-1]))
        weights = counted * factors / (counted @ factors)
        found = weights @ standard
        if abs(found - wanted) < 1e-10:
            break
        # Newton's step, or a bisection where that leaves what is known.
        low, high = (theta, high) if found < wanted else (low, theta)
        theta += (wanted - found) / max(weights @ (standard - found) ** 2, 1e-12)
        theta = theta if low < theta < high else (low + high) / 2
    return shares * factors / (shares @ factors)  # type: ignore[no-any-return]


def _sound(levels: np.ndarray, own: np.ndarray, tilted: np.ndarray) -> bool:
    squares = tilted**2 / own
    errors = (weights @ (levels - shares @ levels) ** 2 for weights, shares in ((squares, tilted), (own, own)))
    return bool(
        squares.sum() * _LEAST_EFFECTIVE < 1
        and next(errors) < _MOST_ERROR**2 * next(errors)
        and (tilted**2).sum() < 1 - 1e-9
    )


def _reach(levels: np.ndarray, own: np.ndarray, present: np.ndarray) -> list[float]:
    ends = []
    for far in (levels[0], levels[-1]):
        near = float(present @ levels / present.sum())
        for _ in range(20):
            half = (near + far) / 2
            near, far = (half, far) if _sound(levels, own, _tilted(levels, own, present, half)) else (near, half)
        ends.append(float(f"{near:.3g}"))
    return ends
