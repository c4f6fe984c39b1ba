import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcpi.fleet.cpu.continuous_batching import Queue, continuous_batch
from jaxcpi.fleet.influence.convex import WeightedRows, influence_init


@pytest.mark.parametrize(("slots", "axis"), [(1, 0), (3, 1), (16, 0)])
def test_each_model_takes_its_own_steps_whatever_the_other_slots_hold(slots, axis):
    needs = jnp.array([3.0, 1, 0, 70, 2, 9, 1, 5])

    def arrive(place):
        start = influence_init(jnp.full((1, 1), 100.0 * place), jnp.ones((1, 1, 1)))
        return start, WeightedRows(None, needs[place][None], None), needs[place] > 0

    def step(states, owns):
        weights, _, steps = states.at
        left = owns.counts.squeeze(1 - axis) - steps - 1
        return states._replace(at=states.at._replace(weights=weights + 1, distance=left, steps=steps + 1))

    found = jax.jit(lambda filled: continuous_batch(Queue(arrive, 8, filled), step, 0.5, slots, axis))(jnp.int32(7))
    assert found.steps.tolist() == [3, 1, 0, 50, 2, 9, 1, 0]
    assert found.distance.tolist() == [0, 0, np.inf, 20, 0, 0, 0, np.inf]
    assert found.weights.ravel().tolist() == [3, 101, 0, 350, 402, 509, 601, 0]
