"""A boosted model's first tree, read backward.

Every row starts from one score. So a leaf's Hessians are its rows times a constant, and its value is one Newton step
on their labels. Both can be undone, and whole numbers of rows then show that they were undone rightly.
"""

import numpy as np

from jaxcpi.formats.forest.regions import Layout
from jaxcpi.formats.statement import ScanResult

MOST_CLASSES = 50
_LOOSEST = 0.2


def note_balance(found: ScanResult, name: str, balance: float) -> None:
    """``balance`` is how many times as much a row of the second class counts as a row of the first."""
    if balance != 1 and balance > 0:
        meaning = f"If that was chosen to balance the classes, the second class's rate is {1 / (1 + balance):.2%}."
        found.add_derived_setting(name, balance, meaning)


def expit(score: np.ndarray | float) -> np.ndarray:
    return 0.5 + 0.5 * np.tanh(np.asarray(score, float) / 2)


def logit(rate: np.ndarray | float) -> np.ndarray:
    return np.log(rate) - np.log1p(-np.asarray(rate, float))


def leaves_of(layout: Layout, tree: int) -> np.ndarray:
    """Those that hang from its root. XGBoost keeps the ones that it has pruned."""
    nodes, splits = layout.forest.nodes, splits_of(layout, tree)
    below = np.concatenate([layout.forest.roots[[tree]], nodes.left[splits], nodes.right[splits]])
    return np.sort(below[nodes.feature[below] < 0])


def splits_of(layout: Layout, tree: int) -> np.ndarray:
    root, size = layout.forest.roots[tree], layout.forest.sizes[tree]
    return root + np.flatnonzero(layout.forest.nodes.feature[root : root + size] >= 0)


def at_nodes(layout: Layout, leaves: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values at some leaves, summed up to their roots."""
    placed = np.zeros(len(layout.tree))
    placed[leaves] = values
    return layout.summed(placed)


def whole_rows(counts: np.ndarray, sizes: np.ndarray, precision: float = 1e-6) -> np.ndarray | None:
    """The counts, rounded, if all lie as near to whole numbers as rounding in leaves of these sizes explains."""
    room, rounded = 0.002 + precision * sizes, np.rint(counts)
    fits = (abs(counts - rounded) <= room) & (rounded >= 0) & (rounded <= np.rint(sizes)) & (room < _LOOSEST)
    return rounded if fits.all() else None


def class_weights(hits: np.ndarray, misses: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """One over the weight of each of two classes, from each leaf's weight in either and its number of rows."""
    masses = np.stack([hits, misses], axis=1)
    return np.linalg.lstsq(masses, rows)[0] if np.isfinite(masses).all() else np.full(2, np.nan)


def without_class_weights(hits: np.ndarray, misses: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
    """Each leaf's rows of the first class. It takes a few leaves to tell a true fit from a chance one."""
    first, second = (1, 1) if np.allclose(hits + misses, rows, rtol=2e-6, atol=0) else class_weights(hits, misses, rows)
    found, others = whole_rows(hits * first, rows), whole_rows(misses * second, rows)
    if found is None or others is None or (len(rows) < 4 and first != 1):
        return None
    return found if (found + others == rows).all() else None


def gains_from(layout: Layout, tree: int, residuals: np.ndarray, hessians: np.ndarray, l2: float) -> np.ndarray:
    """What each of a tree's splits gains, given the sums at every node."""
    nodes, splits = layout.forest.nodes, splits_of(layout, tree)
    score = residuals**2 / (hessians + l2)
    return score[nodes.left[splits]] + score[nodes.right[splits]] - score[splits]


def gains_fit(layout: Layout, tree: int, residuals: np.ndarray, hessians: np.ndarray, l2: float) -> bool:
    """Whether these sums give the gains that the file holds. Under constraints or smoothing they do not."""
    stored = layout.forest.nodes.gain[splits_of(layout, tree)]
    at = leaves_of(layout, tree)
    room = 2e-5 * abs(stored) + 1e-6 * (residuals[at] ** 2 / (hessians[at] + l2)).sum()
    return bool(len(stored) and (abs(gains_from(layout, tree, residuals, hessians, l2) - stored) <= room).all())


def label_spread(layout: Layout, rows: float) -> float:
    """Rather more than a quantity's deviation: what the first tree explains, and what a split of noise gains."""
    gains, last = layout.forest.nodes.gain, len(layout.forest.roots) - 1
    first, late = (abs(gains[splits_of(layout, tree)]) for tree in (0, last))
    return float((first.sum() / rows + (np.median(late) if len(late) else 0)) ** 0.5)
