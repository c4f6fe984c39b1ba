"""Shadows that are approximated by training them briefly, with longer steps.

An influence step leaves a near copy of its reference. Here each model has its own rows and its own start, so it is a
new example for an attack. docs/performance.md compares the two.
"""

import numpy as np

from jaxcpi.fleet.recipe import Recipe
from jaxcpi.fleet.train import Pace

SHARE = 0.08
_FEWEST_STEPS = 50
_LARGEST_LEARNING_RATE = 0.02


def full_pace(steps: int) -> Pace:
    """Plain training, in the form that shares its compiled program with ``brief_pace``."""
    return _pace(np.ones(steps), steps)


def brief_pace(steps: int, recipe: Recipe, share: float = SHARE) -> Pace:
    """``share`` of the steps, at a learning rate that covers the same distance as all of them."""
    few = min(steps, max(_FEWEST_STEPS, round(share * steps)))
    factor = min(steps / few, _LARGEST_LEARNING_RATE / recipe.learning_rate)
    return _pace(np.full(few, max(factor, 1)), steps)


def _pace(factors: np.ndarray, steps: int) -> Pace:
    padded = np.pad(factors, (0, steps + 1 - len(factors))).astype(np.float32)
    return Pace(np.int32(len(factors)), padded)  # type: ignore[arg-type]
