"""Looking for a figure of a table among a model's numbers, and telling a real match from a coincidence."""

import math
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

UNLIKELY = 0.01
"""A match is taken to be real if chance would give fewer than this many that are as close."""
FLOAT32_ROUNDING = float(np.finfo(np.float32).eps)
_LARGEST_DENOMINATOR = 100


class Neighbors(NamedTuple):
    """The distinct numbers around a figure."""

    figure: float
    values: np.ndarray
    indices: np.ndarray
    """Where each of them first occurs."""
    density: float
    """How many of them there are in an interval of length 1."""

    @property
    def gaps(self) -> np.ndarray:
        return abs(self.values - self.figure)

    def by_chance(self, resolution: float | np.ndarray, tries: int) -> np.ndarray:
        """For each, how many numbers would come as close by chance, over ``tries`` such searches.

        A number that is known only to within ``resolution`` counts as no closer than that.
        """
        return 2 * np.maximum(self.gaps, resolution) * self.density * tries


def neighbors(values: np.ndarray, figure: float, reach: float) -> Neighbors:
    indices = np.flatnonzero(abs(values - figure) <= reach)
    near, first = np.unique(values[indices], return_index=True)
    return Neighbors(figure, near, indices[first], len(near) / (2 * reach))


def is_round(value: float, digits: int, rounding: float = FLOAT32_ROUNDING) -> bool:
    """Whether it has so few significant digits, or is a fraction such as 5/9. Models are full of such numbers."""
    # Some such fraction lies within rounding of any large number.
    denominator = _LARGEST_DENOMINATOR if rounding * abs(value) < 20 * FLOAT32_ROUNDING else 1
    candidates = (Fraction(value).limit_denominator(denominator), float(f"{value:.{digits}g}"))
    return any(math.isclose(value, other, rel_tol=rounding) for other in candidates)


def forms_of_rate(rate: float) -> Iterator[tuple[str, float]]:
    """The numbers from which a rate strictly between 0 and 1 follows, each with its name."""
    deviation = math.sqrt(rate * (1 - rate))
    yield "share", rate
    yield "percentage", 100 * rate
    yield "odds", rate / (1 - rate)
    yield "log-odds", math.log(rate / (1 - rate))
    yield "balancing weight", 0.5 / rate
    yield "standard deviation", deviation
    yield "variance", deviation**2
    yield "inverse standard deviation", 1 / deviation
