"""Balanced sampling by the cube method (Deville and Tillé, 2004)."""

import numpy as np

_DECIDED = 1e-7


def balanced_sample(generator: np.random.Generator, probabilities: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Places in which each row appears with its probability, and whose size and feature totals are the expected ones.

    The probabilities must sum to a whole number. Where not all totals can be met, the last features give way first,
    by a few rows at most.
    """
    chances, totals = probabilities.astype(float), np.column_stack([np.ones(len(features)), features])
    undecided = generator.permutation(len(chances))
    for columns in range(totals.shape[1], 0, -1):
        while len(undecided := undecided[np.abs(chances[undecided] - 0.5) < 0.5 - _DECIDED]) > columns:
            blocks = undecided[: len(undecided) // (columns + 1) * (columns + 1)].reshape(-1, columns + 1)
            chances[blocks] = _random_step(generator, chances[blocks], totals[blocks, :columns])
    return np.flatnonzero(chances > 0.5)


def _random_step(generator: np.random.Generator, chances: np.ndarray, features: np.ndarray) -> np.ndarray:
    """Move each block's chances, keeping their expectations and the block's totals, until one of them is 0 or 1."""
    # A block has more rows than features, so the last column of Q is orthogonal to all of them.
    direction = np.linalg.qr(features, mode="complete")[0][..., -1]
    speed = np.maximum(np.abs(direction), 1e-30)
    forward = (np.where(direction > 0, 1 - chances, chances) / speed).min(axis=1)
    backward = (np.where(direction > 0, chances, 1 - chances) / speed).min(axis=1)
    step = np.where(generator.random(len(chances)) * (forward + backward) < backward, forward, -backward)
    return (chances + step[:, None] * direction).clip(0, 1)  # type: ignore[no-any-return]
