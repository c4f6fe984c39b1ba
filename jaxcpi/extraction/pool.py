"""The pool of unlabeled rows from which queries are chosen."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import entr
from sklearn.utils.extmath import randomized_svd

from jaxcpi.errors import InputError
from jaxcpi.extraction.oracle import fingerprints

MOST_CELLS = 500_000_000
_LARGEST = 1e15  # Squares of sums must still fit float32.
_SAMPLE = 4000


class CandidateRows(NamedTuple):
    """Distinct rows, each with its fingerprint."""

    rows: NDArray[Any]
    prints: list[bytes]

    def among(self, prints: set[bytes]) -> NDArray[np.bool_]:
        return np.array([mark in prints for mark in self.prints])


def checked_rows(values: ArrayLike, subject: str) -> NDArray[Any]:
    """``values`` as an array of finite numbers with a leading axis of rows."""
    try:
        rows = np.asarray(values)
    except (ValueError, TypeError):
        raise InputError(f"{subject} must be an array of numbers, with rows of one size.") from None
    if rows.dtype.kind not in "biuf":
        raise InputError(f"{subject} must be an array of numbers, not of {rows.dtype}.")
    if rows.ndim < 2 or 0 in rows.shape[1:]:
        raise InputError(f"{subject} must have the shape [rows, inputs...], not {list(rows.shape)}.")
    if rows.size > MOST_CELLS:
        raise InputError(f"{subject} has {rows.size:,} values, and the limit is {MOST_CELLS:,}. Use a sample of it.")
    if rows.size and not -_LARGEST < float(rows.min()) <= float(rows.max()) < _LARGEST:
        raise InputError(f"{subject} has values that are missing, infinite or beyond ±{_LARGEST:g}.")
    return rows


def distinct(rows: NDArray[Any]) -> CandidateRows:
    first: dict[bytes, int] = {}
    for index, mark in enumerate(fingerprints(rows)):
        first.setdefault(mark, index)
    return CandidateRows(rows if len(first) == len(rows) else rows[list(first.values())], list(first))


def sample(rows: NDArray[Any], most: int = _SAMPLE) -> NDArray[np.float32]:
    """Evenly spaced rows, flattened."""
    picked = rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]
    return picked.reshape(len(picked), -1).astype(np.float32)


def is_pixels(rows: NDArray[Any]) -> bool:
    """Whether the inputs are many and share one scale, as the pixels of an image do and a table's columns do not."""
    if rows.ndim > 2:
        return True
    some = np.sort(sample(rows, 1000), axis=0)
    spans, levels = some[-1] - some[0], 1 + (np.diff(some, axis=0) > 0).sum(0)
    return bool(len(spans) >= 64 and np.median(spans) >= spans.max() / 2 and np.median(levels) >= 8)


def principal_axes(centered: NDArray[np.float32], count: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """The standard deviations along the leading principal axes, and those axes as columns."""
    _, singular, axes = randomized_svd(centered, min(count, *centered.shape), n_iter=2, random_state=0)
    return np.maximum(singular / len(centered) ** 0.5, np.float32(1e-12)), axes.T


def effective_classes(labels: ArrayLike) -> float:
    """How many equally common classes would give answers as varied as these: the exponential of their entropy."""
    counts = np.unique(np.asarray(labels), return_counts=True)[1]
    return float(np.exp(entr(counts / counts.sum()).sum())) if len(counts) else 0.0
