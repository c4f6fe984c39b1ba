"""JAX's random words and their remainders, made in one pass over them.

On a CPU, ``jax.random.bits`` loops over Threefry's rounds and stores every word after each, which makes a draw
of rows take up to twice as long. The words are the same, so a seed gives the same fleet either way.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Key, UInt32

from jaxcpi.fleet.backend import by_platform

# Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011).
_TURNS, _PARITY = (13, 15, 26, 6, 17, 29, 16, 24), 0x1BD11BDA


def random_words(key: Key[Array, ""], count: int) -> UInt32[Array, " count"]:
    """``jax.random.bits(key, (count,), uint32)``."""

    def plain(key: Key[Array, ""]) -> UInt32[Array, " count"]:
        return jax.random.bits(key, (count,), jnp.uint32)

    if str(jax.random.key_impl(key)) != "threefry2x32" or not jax.config.values.get("jax_threefry_partitionable", True):
        return plain(key)
    return by_platform(key, cpu=lambda key: _unrolled_threefry(key, count), other=plain)  # type: ignore[no-any-return]


def _unrolled_threefry(key: Key[Array, ""], count: int) -> UInt32[Array, " count"]:
    first, second = jax.random.key_data(key)
    schedule, half = (first, second, first ^ second ^ _PARITY), -(-count // 2)

    def words(start: Array) -> UInt32[Array, " half"]:
        left, right = first, second + start + jnp.arange(half, dtype=jnp.uint32)
        for number in range(20):
            left, turn = left + right, _TURNS[number % 8]
            right = left ^ (right << turn | right >> 32 - turn)
            if number % 4 == 3:
                added = number // 4 + 1
                left, right = left + schedule[added % 3], right + schedule[(added + 1) % 3] + added
        return left ^ right

    # Without a loop around them, XLA merges the rounds into whatever reads the words, and makes those one by one.
    return jax.lax.map(words, jnp.array([0, half], jnp.uint32)).ravel()[:count]  # type: ignore[no-any-return]


def remainder(words: UInt32[Array, " count"], divisors: UInt32[Array, " count"]) -> UInt32[Array, " count"]:
    """``words % divisors``, exactly, for divisors up to 2³¹. A CPU divides whole numbers only one at a time."""
    divisors = jnp.maximum(divisors, 1)
    # Short by more than rounding can add, so no quotient is too large. After two turns, at most one divisor is left.
    inverse = (1 - 2.0**-20) / divisors.astype(jnp.float32)
    for _ in range(2):
        words -= (words.astype(jnp.float32) * inverse).astype(jnp.uint32) * divisors
    return jnp.minimum(words, words - divisors)
