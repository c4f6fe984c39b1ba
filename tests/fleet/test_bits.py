import jax
import numpy as np
import pytest

from jaxcpi.fleet.bits import random_words, remainder


@pytest.mark.parametrize("partitionable", [True, False])
@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey, lambda seed: jax.random.key(seed, impl="rbg")])
def test_the_words_are_those_of_jax(make, partitionable):
    with jax.threefry_partitionable(partitionable):
        key = jax.random.fold_in(make(7), 3)
        words = jax.jit(lambda key: random_words(key, 1001))(key)
        np.testing.assert_array_equal(words, jax.random.bits(key, (1001,), np.uint32), strict=True)


def test_remainders_are_exact():
    generator = np.random.default_rng(0)
    edges = (2 ** np.arange(32)[:, None] + np.arange(-2, 3)).ravel()
    divisors = np.concatenate([edges, np.arange(300), 2 ** generator.uniform(0, 31, 2000)]).astype(int).clip(1, 2**31)
    anywhere = np.append(generator.integers(0, 2**32, 200), [0, 2**32 - 1])[:, None] + 0 * divisors
    # Beside a multiple, a quotient that is rounded the wrong way would show.
    beside = [anywhere // divisors * divisors + gap for gap in (-1, 0, 1)]
    words, divisors = np.broadcast_arrays(np.uint32(np.stack([anywhere, *beside]) % 2**32), np.uint32(divisors))
    np.testing.assert_array_equal(jax.jit(remainder)(words.ravel(), divisors.ravel()), (words % divisors).ravel())
    assert not remainder(words.ravel(), 0 * divisors.ravel()).any()
