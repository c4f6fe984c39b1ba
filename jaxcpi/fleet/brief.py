"""Shadows that are approximated by training them briefly, with longer steps.

An influence step leaves a near copy of its reference. Here each model has its own rows and its own start, so it is a
new example for an attack. docs/performance.md compares the two.
"""

import numpy as np

from jaxcpi.fleet.recipe import Recipe
from jaxcpi.fleet.train import Pace

_SHARE = 0.08
_FEWEST_STEPS = 50
_LARGEST_LEARNING_RATE = 0.02


def full_pace(steps: int) -> Pace:
    """Plain training, in the form that shares its compiled program with ``brief_pace``."""
    return Pace(np.int32(steps), np.float32(1))


def brief_pace(steps: int, recipe: Recipe) -> Pace:
    """A few of the steps, at a learning rate that covers the same distance as all of them."""
    few = min(steps, max(_FEWEST_STEPS, round(_SHARE * steps)))
    factor = min(steps / few, _LARGEST_LEARNING_RATE / recipe.learning_rate)
    return Pace(np.int32(few), np.float32(max(factor, 1)))
