"""Look for the rate among an ONNX file's constants. A scaler's mean of a yes-or-no column is the rate itself."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx
from numpy.typing import NDArray

from jaxcpi.errors import InputError
from jaxcpi.formats.onnx.read import constants, load_onnx
from jaxcpi.formats.scanning.matching import FLOAT32_ROUNDING, UNLIKELY, is_round, neighbors

_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT16, onnx.TensorProto.BFLOAT16)
_MOST_MATCHES = 20
_NEIGHBORHOOD = 0.1
_OF_A_BAND = 0.0125


@dataclass(frozen=True, kw_only=True)
class Match:
    """A constant that lies near the rate, or near a figure that gives the rate away.

    Attributes:
        figure: ``rate``, ``1 - rate``, ``standard deviation``, ``1 / standard deviation`` or ``mean``.
        place: The initializer or attribute that holds it, in words.
        index: Its position there, counted as if the array were flat.
        value: The constant.
        target: What the figure is at the true rate.
        chance: How many matches this good a file like this one would have by chance.
        is_share: Whether the file holds both the mean and the standard deviation of a yes-or-no column, and this is
            the mean. It is then some group's share of the training rows, though perhaps another group's.
    """

    figure: str
    place: str
    index: int
    value: float
    target: float
    chance: float
    is_share: bool

    @property
    def real(self) -> bool:
        """Whether it is too close to be chance."""
        return self.chance < UNLIKELY


@dataclass(frozen=True, kw_only=True)
class ConstantSearch:
    """What ``scan_constants`` found.

    Attributes:
        matches: Up to 20 of the matches, the least likely by chance first.
        found: How many matches there are within the tolerance. Equal values in one array count once.
        expected: How many of those would be there by chance.
        constants: How many numbers were looked at.
        tolerance: How far from the rate a match could be.
    """

    matches: tuple[Match, ...]
    found: int
    expected: float
    constants: int
    tolerance: float

    @property
    def real(self) -> tuple[Match, ...]:
        return tuple(match for match in self.matches if match.real)


def scan_constants(path: str | os.PathLike[str], rate: float, *, tolerance: float = 0.005) -> ConstantSearch:
    """Find the constants that fit a rate within ``tolerance`` of this one. The default allows for a train-test split.

    Among many weights some always fit. So each array's density near the figure gives the number of values that chance
    would put as close, and that is multiplied by the number of arrays and figures tried. Every array weighs the same,
    so that a million weights cannot drown out a scaler's few means. A simple fraction such as 0.5 is never real
    evidence, because graphs are full of them.
    """
    if not (0 <= rate <= 1 and 0 < tolerance < 1):
        raise InputError(f"The rate and the tolerance must lie between 0 and 1, and not be {rate} and {tolerance}.")
    return _search(path, _figures(rate, tolerance), tolerance)


def scan_mean(path: str | os.PathLike[str], mean: float, width: float) -> ConstantSearch:
    """The same for a column's mean, in a band of this ``width``."""
    tolerance = _OF_A_BAND * width
    return _search(path, {"mean": (mean, mean - tolerance, mean + tolerance)} if mean else {}, tolerance)


def _search(
    path: str | os.PathLike[str], figures: dict[str, tuple[float, float, float]], tolerance: float
) -> ConstantSearch:
    arrays = list(float_arrays(path))
    candidates, found, expected = [], 0, 0.0
    for place, values in arrays:
        for figure, (target, low, high) in figures.items():
            reach = max(_NEIGHBORHOOD * abs(target), 4 * min(high - low, abs(target)))
            near = neighbors(values, target, reach)
            inside = np.flatnonzero((low <= near.values) & (near.values <= high))
            found += len(inside)
            expected += near.density * (min(high, target + reach) - max(low, target - reach))
            for at in inside[np.argsort(near.gaps[inside])][:_MOST_MATCHES]:
                value = float(near.values[at])
                resolution = reach if is_round(value, 1) else FLOAT32_ROUNDING * abs(target)
                chance = float(near.by_chance(resolution, len(arrays) * len(figures))[at])
                candidates.append((chance, figure, place, int(near.indices[at]), value, target))
    matches = tuple(
        Match(
            figure=figure,
            place=place,
            index=index,
            value=value,
            target=target,
            chance=chance,
            is_share=figure.endswith("rate") and _is_share(value, index, arrays),
        )
        for chance, figure, place, index, value, target in sorted(candidates)[:_MOST_MATCHES]
    )
    total = sum(values.size for _, values in arrays)
    return ConstantSearch(matches=matches, found=found, expected=expected, constants=total, tolerance=tolerance)


def float_arrays(path: str | os.PathLike[str]) -> Iterator[tuple[str, NDArray[np.float64]]]:
    for place, value in constants(load_onnx(path)):
        stored: Any = value
        if isinstance(value, onnx.TensorProto):
            if value.data_type not in _FLOATS:
                continue
            try:
                stored = onnx.numpy_helper.to_array(value)
            except (ValueError, TypeError):
                raise InputError(f"{path} is damaged: its {place} cannot be read.") from None
        with np.errstate(invalid="ignore"):
            yield place, np.asarray(stored, np.float64).ravel()


def _deviation(rate: float) -> float:
    return math.sqrt(rate * (1 - rate))


def _figures(rate: float, tolerance: float) -> dict[str, tuple[float, float, float]]:
    """Each figure's value at the rate, and its least and greatest within the tolerance."""
    if rate in (0, 1):
        return {}  # Every graph has zeros and ones.
    low, high = max(rate - tolerance, rate / 2), min(rate + tolerance, (1 + rate) / 2)
    least, most = min(_deviation(low), _deviation(high)), _deviation(min(max(0.5, low), high))
    figures = {
        "rate": (rate, low, high),
        "1 - rate": (1 - rate, 1 - high, 1 - low),
        "standard deviation": (_deviation(rate), least, most),
        "1 / standard deviation": (1 / _deviation(rate), 1 / most, 1 / least),
    }
    return {
        name: (at, start * (1 - FLOAT32_ROUNDING), end * (1 + FLOAT32_ROUNDING))
        for name, (at, start, end) in figures.items()
    }


def _is_share(mean: float, index: int, arrays: list[tuple[str, NDArray[np.float64]]]) -> bool:
    """Whether some array has, at the same position, the scale that a yes-or-no column with this mean would have."""
    if not 0 < mean < 1 or is_round(mean, 1):
        return False
    scales = np.array([values[index] for _, values in arrays if index < values.size])
    return bool(np.isclose(scales[:, None], [_deviation(mean), 1 / _deviation(mean)], rtol=2e-6, atol=0).any())
