"""Shadows that are approximated by training them briefly, on a part of their rows, with longer steps.

An influence step leaves a near copy of its reference. Here each model has its own rows and its own start, so it is a
new example for an attack. docs/performance.md compares the two.
"""

import numpy as np

from jaxcpi.fleet.train import Job, StepBudget, training_rows, visiting_order

_SHARE_OF_STEPS = 0.1
_FEWEST_STEPS = 50
# Much of a leak comes from meeting the same rows again, so a brief model keeps half of the epochs.
_SHARE_OF_EPOCHS = 0.5
# So many rows have their model's rate to about a point.
_FEWEST_ROWS = 2000
# Longer steps get further than their sum suggests.
_SHARE_OF_DISTANCE = 0.6
_LARGEST_LEARNING_RATE = 0.02


def full_pace(job: Job) -> StepBudget:
    """Plain training, in the form that shares its compiled program with ``brief_pace``."""
    return StepBudget(np.int32(len(visiting_order(job))), np.float32(1), np.int32(training_rows(job)))


def brief_pace(job: Job) -> StepBudget:
    """A few of the steps, on a few of the rows, at a higher learning rate."""
    steps, rows = len(visiting_order(job)), training_rows(job)
    few = min(steps, max(_FEWEST_STEPS, round(_SHARE_OF_STEPS * steps)))
    factor = min(_SHARE_OF_DISTANCE * steps / few, _LARGEST_LEARNING_RATE / job.recipe.learning_rate)
    visited = min(rows, max(_FEWEST_ROWS, round(rows * few / steps / _SHARE_OF_EPOCHS)))
    return StepBudget(np.int32(few), np.float32(max(factor, 1)), np.int32(visited))
