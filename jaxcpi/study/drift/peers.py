"""What an attacker sees of each peer: the means of its equalized rows, on each side of the secret."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Group

_LEAST_ROWS, _LEAST_OF_A_SIDE, _FEWEST_KEPT = 100, 20, 5
_MOST_ROWS = 200_000
_MOST_CLASSES = 4
_FARTHEST = 4.0
"""In standard deviations. Inputs are clipped here, so that one wild value does not decide a slice's mean."""


class PeerFigures(NamedTuple):
    rows: int
    """How many each slice keeps."""
    columns: dict[str, np.ndarray]
    """For each column, [slices, figures]."""
    risk: np.ndarray
    """Each slice's mean probability of the secret's higher side, as predicted from a row's other columns. This is what
    moves when every customer grows riskier at once."""


def sides_of(group: Group) -> np.ndarray:
    """0 or 1 for each row, and -1 if the secret does not speak of it. A mean's sides meet at the median."""
    cells = np.asarray(group.cells, float)
    median = np.nanmedian(cells)
    above = cells > median if (cells > median).any() else cells >= median
    return np.where(np.isnan(cells), -1, above)


def least_rows(groups: Sequence[Group]) -> int:
    """How large a slice must be to expect enough rows of the rarest side."""
    rarest = min((sides == side).mean() for sides in map(sides_of, groups) for side in (0, 1))
    return max(_LEAST_ROWS, int(_LEAST_OF_A_SIDE / rarest))


def usable_slices(groups: Sequence[Group], members: Sequence[np.ndarray]) -> np.ndarray:
    """The slices with enough rows of every side. One that has far fewer than the rest would thin them all out."""
    if not members:
        return np.arange(0)
    counts = np.hstack([_side_counts(sides_of(group), members)[:, 1:] for group in groups])
    return np.flatnonzero((counts >= np.maximum(_FEWEST_KEPT, np.quantile(counts, 0.1, axis=0) / 2)).all(axis=1))


def peer_figures(
    generator: np.random.Generator, dataset: Dataset, secret: int, members: Sequence[np.ndarray], across: str
) -> PeerFigures:
    """Keep the same number of each side's rows in every slice, as ``equalize`` does, and summarize them.

    Whatever the secrets' own values explain is taken out by regression, because ``equalize`` fixes those too.
    """
    sides = sides_of(dataset.groups[secret])
    quotas = _side_counts(sides, members).min(axis=0)
    quotas = np.minimum(quotas, _MOST_ROWS // (2 * len(members)))
    kept = {
        side: np.concatenate([generator.choice(own[sides[own] == side], quota, replace=False) for own in members])
        for side, quota in zip((-1, 0, 1), quotas, strict=True)
        if quota >= _FEWEST_KEPT
    }
    bases = {side: _secrets_basis(dataset.groups, rows) for side, rows in kept.items()}
    scores = {side: np.zeros(len(rows)) for side, rows in kept.items()}

    def by_slice(values: np.ndarray) -> np.ndarray:
        return values.reshape(len(members), -1, *values.shape[1:]).mean(axis=1)

    columns = {}
    for name in (*dataset.columns, dataset.label):
        if name == across:
            continue
        raw = {side: np.hstack(list(_row_figures(dataset, name, rows))) for side, rows in kept.items()}
        rest = {side: own - bases[side] @ (bases[side].T @ own) for side, own in raw.items()}
        figures = np.hstack([by_slice(own)[:, own.std(axis=0) > 1e-6] for own in rest.values()])
        if not figures.shape[1]:
            continue
        columns[name] = figures
        inputs = _own_width(dataset, name)
        gap, variance = raw[1].mean(axis=0) - raw[0].mean(axis=0), (rest[0].var(axis=0) + rest[1].var(axis=0)) / 2
        for side, own in raw.items():
            scores[side] += own[:, :inputs] @ (gap / np.where(variance > 1e-9, variance, np.inf))[:inputs]
    rows = sum(map(len, kept.values())) // len(members)
    risk = np.zeros(len(members))
    for side, own in _probabilities(scores).items():
        risk += by_slice(own - bases[side] @ (bases[side].T @ own)) * len(own) / (rows * len(members))
    return PeerFigures(rows, columns, risk)


def _probabilities(scores: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
    """From each side's scores to the probability of side 1, by linear discriminant analysis."""
    low, high = scores[0], scores[1]
    slope = (high.mean() - low.mean()) / max((low.var() + high.var()) / 2, 1e-12)
    intercept = np.log(len(high) / len(low)) - slope * (low.mean() + high.mean()) / 2
    return {side: (1 + np.tanh((intercept + slope * own) / 2)) / 2 for side, own in scores.items()}


def _side_counts(sides: np.ndarray, members: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([np.bincount(sides[own] + 1, minlength=3) for own in members])


def _secrets_basis(groups: Sequence[Group], rows: np.ndarray) -> np.ndarray:
    """An orthonormal basis of a constant and of each secret's value in these rows."""
    terms = [np.ones(len(rows))]
    for group in groups:
        cells = (np.asarray(group.cells[rows], float) - group.rate) / (group.band.high - group.band.low)
        terms += [np.nan_to_num(cells), np.isnan(cells)]
    basis, sizes, _ = np.linalg.svd(np.column_stack(terms), full_matrices=False)
    return basis[:, sizes > 1e-9 * sizes[0]]  # type: ignore[no-any-return]


def _label_figures(dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    """A quantity in standard units, or an indicator for each of the most common classes but one."""
    if not dataset.classes:
        return dataset.labels[rows, None].astype(float).clip(-_FARTHEST, _FARTHEST)
    common = np.argsort(-np.bincount(dataset.y), kind="stable")[: min(_MOST_CLASSES, len(dataset.classes) - 1)]
    return (dataset.y[rows, None] == common).astype(float)


def _own_width(dataset: Dataset, name: str) -> int:
    """How many of a column's figures are its inputs themselves."""
    if name == dataset.label:
        return _label_figures(dataset, np.arange(1)).shape[1]
    return dataset.columns[name].stop - dataset.columns[name].start


def _row_figures(dataset: Dataset, name: str, rows: np.ndarray) -> Iterator[np.ndarray]:
    """A column's inputs, a number's square, and each input times the label: its level, spread and effect."""
    label = _label_figures(dataset, rows)
    if name == dataset.label:
        yield label
        return
    inputs = dataset.x[rows, dataset.columns[name]].astype(float).clip(-_FARTHEST, _FARTHEST)
    yield inputs
    if dataset.table is not None and dataset.table.kinds[name] != "category":
        yield inputs[:, :1] ** 2
    for outcome in (label - label.mean(axis=0)).T:
        yield (inputs - inputs.mean(axis=0)) * outcome[:, None]
