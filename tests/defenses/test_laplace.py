import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcpi.defenses.laplace import laplace
from jaxcpi.errors import InputError


@pytest.mark.parametrize("epsilon", [0.25, 2.0, 8.0])
def test_a_sure_answer_flips_as_often_as_the_closed_form_says(epsilon):
    sure = jnp.broadcast_to(jnp.array([1.0, 0.0]), (20_000, 2))
    noisy = np.asarray(jax.jit(lambda defense: defense.answers(jax.random.key(0), sure))(laplace(epsilon)))
    # The difference of two Lap(0, b) passes 1 with probability (2 + 1/b)·exp(-1/b)/4, and b = 2/ε.
    assert noisy.argmax(1).mean() == pytest.approx((2 + epsilon / 2) * math.exp(-epsilon / 2) / 4, abs=0.01)
    assert noisy.min() >= 0
    np.testing.assert_allclose(noisy.sum(1), 1, atol=1e-5)


@pytest.mark.parametrize("epsilon", [0, -1, math.inf, math.nan])
def test_epsilon_must_be_a_positive_number(epsilon):
    with pytest.raises(InputError, match="epsilon"):
        laplace(epsilon)
