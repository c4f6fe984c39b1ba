"""Small operations that XLA's CPU backend handles badly. On any other platform, each is the plain operation."""

from collections.abc import Callable
from typing import Any

import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from jaxcpi.fleet.backend import by_platform


def materialized(value: Any) -> Any:
    """``value``, which a CPU must compute and store before it is used, in place of fusing it into its users."""
    return by_platform(value, cpu=jax.lax.optimization_barrier, other=lambda same: same)


def transposed(matrix: Array) -> Array:
    """``matrix.T``. XLA would fold the transpose into the next product, which makes that product slow on a CPU."""
    return materialized(matrix.T)  # type: ignore[no-any-return]


def unbatched_on_cpu(function: Callable[[Array], Array], matrix: Array) -> Array:
    """``function(matrix)``, for one matrix after another under ``vmap`` on a CPU.

    There, a batched factorization is handed to the threads that the devices themselves run on, and can deadlock.
    """
    return by_platform(matrix, cpu=sequential_vmap(function), other=function)  # type: ignore[no-any-return]
