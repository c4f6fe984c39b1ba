import jax
import numpy as np
import pytest

from jaxcpi.fleet.bits import random_words


@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey, lambda seed: jax.random.key(seed, impl="rbg")])
def test_the_words_are_those_of_jax(make, partitionable):
    with jax.threefry_partitionable(partitionable):
        key = jax.random.fold_in(make(7), 3)
        words = jax.jit(lambda key: random_words(key, 1001))(key)
        np.testing.assert_array_equal(words, jax.random.bits(key, (1001,), np.uint32), strict=True)
