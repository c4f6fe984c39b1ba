"""What everyone may know about the rate, and the question that the attacker answers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxcpi.errors import InputError

Rate = float | str
"""A share such as ``0.3`` or ``"30%"``."""

_STANDARD_EDGES = (0.0, 0.1, 0.3, 0.7, 0.9, 1.0)
_NARROWEST_CLASS = 0.05


@dataclass(frozen=True, kw_only=True)
class Band:
    """Rates are uniform from ``low`` to ``high``, or over ``worlds``. ``thresholds`` cut them into classes."""

    low: float
    high: float
    thresholds: tuple[float, ...]
    worlds: tuple[float, ...] = ()
    standard: bool = False
    """Whether the band was picked because it holds the table's rate."""
    unit: str | None = None
    """The column whose units it is in. None for a share."""

    def __post_init__(self) -> None:
        if self.low >= self.high:
            fault = "is upside down" if self.low > self.high else "has no width"
            raise InputError(f"The band {self.text} {fault}. Give the lower rate first, as in --between 30% 70%.")
        for cut in self.thresholds:
            if not self.low < cut < self.high:
                raise InputError(
                    f"The threshold {self.show(cut)} is not inside the band {self.text}. Set the band with --between."
                )
        shares = np.bincount(self.classify(self.sample(np.linspace(0, 1, 2001)[:-1])), minlength=self.classes) / 2000
        if shares.min() < (1e-9 if self.worlds else _NARROWEST_CLASS - 1e-3):
            raise InputError(
                f"The thresholds {', '.join(map(self.show, self.thresholds))} leave a class with too few of the rates. "
                + ("Each needs a world." if self.worlds else f"Each needs {percent(_NARROWEST_CLASS)} of the band.")
            )

    @property
    def text(self) -> str:
        return f"{self.show(self.low)} to {self.show(self.high)}"

    @property
    def points(self) -> int:
        """What turns a distance into the figure that a report gives: percentage points, or the column's own units."""
        return 100 if self.unit is None else 1

    def show(self, value: float) -> str:
        return percent(value) if self.unit is None else f"{value:,.6g}"

    @property
    def middle(self) -> float:
        return (self.low + self.high) / 2

    @property
    def classes(self) -> int:
        return len(self.thresholds) + 1

    def holds(self, rate: float) -> bool:
        return self.low - 1e-12 <= rate <= self.high + 1e-12

    def sample(self, uniform: np.ndarray) -> np.ndarray:
        """Turn numbers from [0, 1) into rates."""
        if self.worlds:
            return np.asarray(self.worlds)[(uniform * len(self.worlds)).astype(int)]
        return self.low + uniform * (self.high - self.low)

    def classify(self, rates: np.ndarray) -> np.ndarray:
        """How many thresholds each rate lies above."""
        # Rates pass through float32, so one that equals a threshold may come back a hair above it.
        return np.searchsorted(np.asarray(self.thresholds) + 1e-7, rates)


def spread_rates(generator: np.random.Generator, bands: Sequence[Band], count: int) -> np.ndarray:
    """Rates, [count, secrets], that cover the bands evenly. A larger count starts with the same ones.

    They follow Roberts's additive sequence from a random start, so each one alone is uniform in its band.
    """
    root = 2.0
    for _ in range(40):
        root = (1 + root) ** (1 / (len(bands) + 1))
    uniform = (generator.random(len(bands)) + np.arange(count)[:, None] * root ** -np.arange(1, len(bands) + 1)) % 1
    return np.stack([band.sample(column) for band, column in zip(bands, uniform.T, strict=True)], axis=1)


def joint_classes(bands: Sequence[Band], rates: np.ndarray) -> np.ndarray:
    """One class number for each row of rates, over all combinations of the secrets' classes."""
    each = [band.classify(column) for band, column in zip(bands, rates.T, strict=True)]
    return np.ravel_multi_index(each, [band.classes for band in bands]).astype(np.int32)


def choose_band(
    rate: float,
    between: Sequence[Rate] | None = None,
    worlds: Sequence[Rate] | None = None,
    thresholds: Sequence[Rate] | None = None,
    unit: str | None = None,
) -> Band:
    """The band that the user gave, or else the standard one that holds ``rate``. It is never computed from the rate."""
    if between is not None and worlds is not None:
        raise InputError("Give --between or --worlds, not both.")
    levels = tuple(sorted(set(_rates(worlds, unit))))
    if worlds is not None:
        if len(levels) < 2:
            raise InputError("--worlds needs two or more different rates, as in --worlds 1% 9%.")
        low, high = levels[0], levels[-1]
    elif between is not None:
        if len(ends := _rates(between, unit)) != 2:
            raise InputError("--between needs two rates, as in --between 30% 70%.")
        low, high = ends
    elif unit is not None:
        raise InputError(f"No band is standard for a mean. Give one in the units of {unit}, with --between LOW HIGH.")
    else:
        low, high = next((low, high) for low, high in pairwise(_STANDARD_EDGES) if rate < high or high == 1)
    cuts = sorted(set(_rates(thresholds, unit))) or [round((a + b) / 2, 12) for a, b in pairwise(levels or (low, high))]
    standard = between is None and not levels
    return Band(low=low, high=high, thresholds=tuple(cuts), worlds=levels, standard=standard, unit=unit)


def _rates(given: Sequence[Rate] | Rate | None, unit: str | None) -> list[float]:
    if given is None:
        return []
    listed = [given] if isinstance(given, str | float | int) else given
    return [parse_rate(each) if unit is None else _parse_amount(each, unit) for each in listed]


def _parse_amount(given: Rate, unit: str) -> float:
    text = str(given).strip()
    try:
        amount = float(text.removesuffix("%") + "e-2" if text.endswith("%") else text)
    except ValueError:
        amount = math.nan
    if not abs(amount) < 1e30:
        raise InputError(f"{text!r} is not a value of {unit}. Write it like 38 or 1234.5.")
    return amount


def parse_rate(given: Rate) -> float:
    text = str(given).strip().replace(",", ".")
    try:
        rate = round(float(text.removesuffix("%")) / (100 if text.endswith("%") else 1), 12)
    except ValueError:
        rate = math.nan
    if not 0 <= rate <= 1:
        hint = f" Did you mean {text}%?" if 1 < rate <= 100 and not text.endswith("%") else " Write it like 30% or 0.3."
        raise InputError(f"{str(given)!r} is not a rate from 0% to 100%.{hint}")
    return rate


def percent(rate: float) -> str:
    return f"{100 * rate:.4g}%"
