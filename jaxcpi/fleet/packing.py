"""A table of mostly one-hot inputs, packed so that a row fits one cache line.

Fetching random rows is the largest single cost of a training step on a CPU. Bank Marketing's 51 floats a row
become 9 words, and the packing is lossless.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, UInt32

_BITS = 32


class Packed(NamedTuple):
    words: UInt32[Array, "rows words"]
    """Each real-valued input's own 32 bits, then the 0/1 inputs at one bit each."""
    reals: Int[Array, " reals"]
    flags: Int[Array, " flags"]
    """Which inputs those are."""


def pack(x: np.ndarray) -> Packed | None:
    """Pack float32 rows, or return None where that would not halve them."""
    if x.ndim != 2:
        return None
    is_flag = ((x == 0) | (x == 1)).all(axis=0)
    reals, flags = np.flatnonzero(~is_flag).astype(np.int32), np.flatnonzero(is_flag).astype(np.int32)
    flag_words = -(-len(flags) // _BITS)
    if 2 * (len(reals) + flag_words) > x.shape[1]:
        return None
    bits = np.zeros((len(x), flag_words * _BITS), bool)
    bits[:, : len(flags)] = (x != 0)[:, flags]
    flag_bytes = np.packbits(bits, axis=1, bitorder="little")
    words = np.concatenate([np.ascontiguousarray(x[:, reals]).view(np.uint32), flag_bytes.view("<u4")], axis=1)
    return jax.device_put(Packed(words, reals, flags))  # type: ignore[arg-type]


def unpack(packed: Packed, index: Int[Array, " batch"]) -> tuple[list[Array], list[Array]]:
    """Blocks of inputs for the rows at ``index``: the reals, then the flags. First by rows, then transposed.

    Unpacking twice is faster than a transpose.
    """
    # The barrier keeps XLA from fusing the gather into its readers, which would fetch a word once per bit.
    words = jax.lax.optimization_barrier(packed.words.at[index].get(mode="promise_in_bounds"))
    reals, flags = len(packed.reals), len(packed.flags)
    rows, columns = ([jax.lax.bitcast_convert_type(part, jnp.float32)] for part in (words[:, :reals], words.T[:reals]))
    for word, first in enumerate(range(0, flags, _BITS), start=reals):
        shifts = jnp.arange(min(_BITS, flags - first), dtype=jnp.uint32)
        rows.append(((words[:, word, None] >> shifts) & 1).astype(jnp.float32))
        columns.append(((words.T[word] >> shifts[:, None]) & 1).astype(jnp.float32))
    return rows, columns
