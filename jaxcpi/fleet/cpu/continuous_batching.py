"""Continuous batching of convex models: when one converges, the next takes its slot, and only then draws its rows.

A loop under ``vmap`` would make all models take as many steps as the slowest, which is three times the mean.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxcpi.fleet.influence.convex import MOST_INFLUENCE_STEPS, Descent, InfluenceState, WeightedRows


class Queue(NamedTuple):
    arrive: Callable[[Int[Array, ""]], tuple[InfluenceState, WeightedRows, Bool[Array, ""]]]
    """The start and the rows of the model at a place, and whether it has an optimum."""
    places: int
    filled: Int[Array, ""]
    """How many of the places, from the first, hold a model."""


class _Slots(NamedTuple):
    states: InfluenceState
    owns: WeightedRows
    place: Int[Array, " slots"]
    """Each slot's model, by its place in the queue. A free slot has the place past the queue's end."""


def continuous_batch(
    queue: Queue, step: Callable[[InfluenceState, WeightedRows], InfluenceState], tolerance: Any, slots: int, axis: int
) -> Descent:
    """Where each model ends. One that has no optimum is infinitely far from it.

    ``step`` gets the slots' states along their first axis, and their rows along ``axis``.
    """
    free, axes = queue.places, (0, axis, 0)

    def admit(carry: tuple[_Slots, Array]) -> tuple[_Slots, Array]:
        taken, admitted = carry
        state, own, usable = queue.arrive(admitted)
        put = partial(jax.lax.dynamic_update_index_in_dim, index=taken.place.argmax())
        fields = zip(axes, taken, (state, own, jnp.where(usable, admitted, free)), strict=True)
        return _Slots(*(jax.tree.map(partial(put, axis=along), old, new) for along, old, new in fields)), admitted + 1

    def turn(carry: tuple[_Slots, Array, Descent]) -> tuple[_Slots, Array, Descent]:
        (states, owns, place), admitted = jax.lax.while_loop(
            lambda now: (now[1] < queue.filled) & (now[0].place.max() == free), admit, carry[:2]
        )
        states = step(states, owns)
        found = jax.tree.map(lambda old, own: old.at[place].set(own, mode="drop"), carry[2], states.result)
        unfinished = (states.at.distance > tolerance) & (states.at.steps < MOST_INFLUENCE_STEPS)
        return _Slots(states, owns, jnp.where(unfinished, place, free)), admitted, found

    state, own, _ = jax.eval_shape(queue.arrive, queue.filled)
    empty = _Slots(_zeros(state, slots), _zeros(own, slots, axis), jnp.full(slots, free, queue.filled.dtype))
    unfound = _zeros(state.at, free)._replace(distance=jnp.full(free, jnp.inf, state.at.distance.dtype))
    return jax.lax.while_loop(
        lambda now: (now[1] < queue.filled) | (now[0].place.min() < free),
        turn,
        (empty, jnp.zeros_like(queue.filled), unfound),
    )[2]


def _zeros(shapes: Any, size: int, axis: int = 0) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape[:axis], size, *leaf.shape[axis:]), leaf.dtype), shapes)
