"""Adam, as ``optax.adam`` computes it, but with the bias corrections moved onto two scalars.

That leaves one division for each weight in place of three, and the update is a sixth of a small network's step.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Int
from optax import tree

_FIRST_DECAY, _SECOND_DECAY, _EPSILON = 0.9, 0.999, 1e-8


class AdamState(NamedTuple):
    weights: Any
    first: Any
    second: Any


def adam_init(weights: Any) -> AdamState:
    return AdamState(weights, tree.zeros_like(weights), tree.zeros_like(weights))


def adam_step(state: AdamState, grads: Any, done: Int[Array, ""], learning_rate: ArrayLike) -> AdamState:
    """The step that follows ``done`` others."""
    first = tree.update_moment(grads, state.first, _FIRST_DECAY, 1)
    second = tree.update_moment(grads, state.second, _SECOND_DECAY, 2)
    root = jnp.sqrt(1 - _SECOND_DECAY ** (done + 1))
    # Without the barrier XLA would work the powers out again inside every update.
    size, epsilon = jax.lax.optimization_barrier(
        (learning_rate * root / (1 - _FIRST_DECAY ** (done + 1)), _EPSILON * root)
    )

    def moved(weights: Array, mean: Array, square: Array) -> Array:
        return (weights - size * mean / (jnp.sqrt(square) + epsilon)).astype(weights.dtype)

    return AdamState(jax.tree.map(moved, state.weights, first, second), first, second)
