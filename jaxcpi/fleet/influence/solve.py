"""Conjugate gradients that say whether they worked."""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int
from optax import tree

Operator = Callable[[Any], Any]


class Status(IntEnum):
    SOLVED = 0
    NOT_CONVERGED = 1
    NEGATIVE_CURVATURE = 2


class SolveState(NamedTuple):
    solution: Any
    residual: Any
    direction: Any
    squared_residual: Float[Array, ""]
    steps: Int[Array, ""]
    definite: Bool[Array, ""]


class SolveInfo(NamedTuple):
    status: Int[Array, ""]
    steps: Int[Array, ""]
    residual: Float[Array, ""]
    """‖b − Ax‖ / ‖b‖, computed afresh from the solution."""


def solve_init(target: Any) -> SolveState:
    return SolveState(tree.zeros_like(target), target, target, tree.vdot(target, target), jnp.int32(0), jnp.bool_(True))


def solve_step(operator: Operator, state: SolveState) -> SolveState:
    image = operator(state.direction)
    curvature = tree.vdot(state.direction, image)
    length = jnp.where(curvature > 0, state.squared_residual / curvature, 0)
    residual = tree.add_scale(state.residual, -length, image)
    squared = tree.vdot(residual, residual)
    return SolveState(
        solution=tree.add_scale(state.solution, length, state.direction),
        residual=residual,
        direction=tree.add_scale(residual, squared / state.squared_residual, state.direction),
        squared_residual=squared,
        steps=state.steps + 1,
        definite=curvature > 0,
    )


def solve(operator: Operator, target: Any, tolerance: float = 0.05, most_steps: int = 50) -> tuple[Any, SolveInfo]:
    """Solve ``operator(x) = target`` for a symmetric, positive definite operator on pytrees.

    Works under ``jit`` and ``vmap``. Use the solution only if ``info.status`` is ``Status.SOLVED``.
    """
    # TPUs multiply in bfloat16 unless told otherwise, which conjugate gradients do not survive.
    with jax.default_matmul_precision("highest"):
        start = solve_init(target)
        # The loop's own residual drifts from the true one, so it aims a little lower.
        goal = (0.9 * tolerance) ** 2 * start.squared_residual
        end = jax.lax.while_loop(
            lambda state: (state.squared_residual > goal) & (state.steps < most_steps) & state.definite,
            lambda state: solve_step(operator, state),
            start,
        )
        residual = tree.norm(tree.sub(target, operator(end.solution))) / jnp.sqrt(start.squared_residual + 1e-30)
    status = jnp.where(residual <= tolerance, Status.SOLVED, Status.NOT_CONVERGED)
    return end.solution, SolveInfo(jnp.where(end.definite, status, Status.NEGATIVE_CURVATURE), end.steps, residual)
