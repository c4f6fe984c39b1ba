"""The columns whose figure over the whole table would give a secret away, if the owner published it.

A column's mean over the table is r·μ₁ + (1 − r)·μ₀, where r is the rate. The equalized rows give the two sides' means
away, up to the rows that were left out. So whoever also learns the table's mean can solve for r.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Group

_REVEALING = 0.5
"""A figure is listed if it leaves at most this share of a blind guess's error."""
_SURE = 4.0
"""In standard errors: how clearly a column must go with the secret."""


@dataclass(frozen=True, kw_only=True)
class RevealingFigure:
    secret: str
    column: str
    figure: str
    """In words, such as "the mean of age"."""
    error_points: float
    """The mean error of an estimate of the secret from it, in percentage points or a mean's own units."""
    blind_error_points: float


def revealing_figures(dataset: Dataset) -> list[RevealingFigure]:
    """For each secret, each column's most revealing mean or share. The most revealing come first."""
    found = []
    for group in dataset.groups:
        rows = np.flatnonzero(np.isfinite(np.asarray(group.cells, float)))
        cells, blind = np.asarray(group.cells[rows], float), (group.band.high - group.band.low) / 4
        unknown = _unknown_shares(group, cells)
        for column, figures, values in _columns(dataset, rows):
            errors = _errors(values, cells, unknown)
            # A secret that is a category's share or a column's mean is its own column's figure.
            itself = column == group.column and (errors.min() < 1e-4 * blind or not figures[0].startswith("the mean"))
            if errors.min() <= _REVEALING * blind and not itself:
                where = "" if group.within is None else f" among the rows with {group.within}"
                found.append(
                    RevealingFigure(
                        secret=group.text,
                        column=column,
                        figure=figures[int(errors.argmin())] + where,
                        error_points=group.band.points * float(errors.min()),
                        blind_error_points=group.band.points * blind,
                    )
                )
    return sorted(found, key=lambda each: each.error_points / each.blind_error_points)


def _columns(dataset: Dataset, rows: np.ndarray) -> Iterator[tuple[str, list[str], np.ndarray]]:
    """Each input column and the label, with its figures' names and each row's part in them."""
    if dataset.encoder is None:
        return
    for part, where in zip(dataset.encoder.parts, dataset.columns.values(), strict=True):
        figures = [f"the share of rows with {name}" for name in part.input_names]
        if part.kind != "category":
            figures[0] = f"the mean of {part.name}"
        if figures:
            yield part.name, figures, dataset.x[rows, where]
    if dataset.classes:
        figures = [f"the share of rows with {dataset.label}={name}" for name in dataset.classes]
        yield dataset.label, figures[::-1], dataset.y[rows, None] == np.arange(len(figures))[::-1]
    else:
        yield dataset.label, [f"the mean of {dataset.label}"], dataset.labels[rows, None]


def _unknown_shares(group: Group, cells: np.ndarray) -> np.ndarray:
    """How much of each row's variance stays unknown: 1/p − 1 if it is kept with probability p (Horvitz and Thompson).

    It is at most 1, which is all that stays unknown to someone who has learned the sides' means from peers.
    """
    band = group.band
    if band.unit is None:
        kept = np.where(cells > 0, band.low / cells.mean(), (1 - band.high) / (1 - cells.mean()))
    else:
        kept = np.full(len(cells), 2 * NormalDist().cdf(-(band.high - band.low) / (2 * cells.std())))
    return 1 / kept.clip(0.5, 1) - 1  # type: ignore[no-any-return]


def _errors(values: np.ndarray, cells: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    """The mean absolute error of the secret as solved from each figure. It is infinite where the slope is unsure."""
    centered, values = cells - cells.mean(), values - values.mean(axis=0, dtype=float)
    slopes = centered @ values / (centered @ centered)
    squares = (values - centered[:, None] * slopes) ** 2
    sure = np.abs(slopes) > _SURE * np.sqrt(centered**2 @ squares) / (centered @ centered)
    noise = math.sqrt(2 / math.pi) * np.sqrt(unknown @ squares) / len(cells)
    return np.where(sure, noise / np.maximum(np.abs(slopes), 1e-300), np.inf)
