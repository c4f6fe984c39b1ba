"""Training one model by itself, such as the one that is handed over."""

import math
from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Array, Int, Key

from jaxcpi.fleet.backend import default_backend
from jaxcpi.fleet.cpu.kernel import KERNEL_OPTIONS, fits_kernel
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.mesh import alone
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense, Recipe
from jaxcpi.fleet.train import StepBudget, train_model
from jaxcpi.models.mlp import Params

_in_kernel = partial(train_model, kernel=True)


def train_single(
    key: Key[Array, ""], data: Data, draw: Draw, order: Int[Array, "steps batch"], recipe: Recipe, defense: Defense
) -> Params:
    """The same model as ``train_model`` gives.

    On a CPU, compiling for a training set takes longer than training on it. So where a kernel can train the model, the
    set is padded to the table's length, and all sets of one table share a program. No step reads the padding.
    """
    rows, table = len(draw.index), len(data.y)
    plain = defense.inputs is None and defense.update is None
    if not (plain and recipe.batch_size <= rows <= table and shares_program(recipe, data.x.shape)):
        return alone(train_model)(key, data, draw, order, recipe, defense)
    budget = StepBudget(np.int32(len(order)), np.float32(1), np.int32(rows))
    padded = Draw(*(_padded(part, table) for part in draw))
    order = _padded(order, table * recipe.epochs // recipe.batch_size)
    return alone(_in_kernel, KERNEL_OPTIONS)(key, data, padded, order, recipe, NO_DEFENSE, budget)


def shares_program(recipe: Recipe, table_shape: tuple[int, ...]) -> bool:
    """Whether the table's training sets share one compiled program, unless a defense changes the steps."""
    return default_backend().cpu_paths and fits_kernel(recipe, math.prod(table_shape[1:]))


def _padded(array: Any, length: int) -> Any:
    return np.pad(np.asarray(array), [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1))
