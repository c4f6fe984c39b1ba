"""A small network's whole training as one CPU kernel, which XLA itself compiles.

Under ``vmap``, each product and update of each step is a call of its own, on a chunk that outgrows the nearest cache.
A CPU does better with one model at a time, in one machine-code function that has the products written out.
"""

import os
import platform
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp

from jaxcpi.fleet.backend import QUICK_TO_COMPILE, Options
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.models.mlp import MLP

KERNEL_OPTIONS: Options = (
    # Products stay out of XLA's libraries, which a kernel cannot call.
    ("xla_cpu_multi_thread_eigen", False),
    ("xla_cpu_experimental_ynn_fusion_type", ""),
    # Or each step would copy the weights before it updates them.
    ("xla_cpu_copy_insertion_use_region_analysis", True),
    *QUICK_TO_COMPILE,
)
# JAX calls all this experimental, so a release gets kernels only once the tests have passed on it.
_TESTED_RELEASES = ((0, 10), (0, 11), (0, 12))
# XLA writes a product out in vector tiles only up to these sides. Past them, a kernel is 10 to 25 times slower.
_MIDDLE_SIDE, _LONGEST_SIDE = 32, 128
# For a narrower first layer, or one that is the only hidden one, XLA writes look-ups out number by number.
_NARROWEST_LOOKUP = 32


def fits_kernel(recipe: Recipe, inputs: int) -> bool:
    """Whether the recipe's steps, on rows of so many inputs, run faster in a kernel."""
    model = recipe.model
    if type(model) is not MLP or recipe.optimizer is not None:
        return False
    layers = pairwise((inputs, *model.hidden, model.classes))
    return all(fits_product(recipe.batch_size, *layer) for layer in layers)


def fits_product(*sides: int) -> bool:
    """Whether a kernel is fast at a matrix product with these three sides."""
    _, middle, longest = sorted(sides)
    return _tested() and middle <= _MIDDLE_SIDE and longest <= _LONGEST_SIDE


def fits_lookups(recipe: Recipe) -> bool:
    """Whether a kernel does better to look categories up than to multiply by their zeros."""
    hidden: tuple[int, ...] = recipe.model.hidden if fits_kernel(recipe, 0) else ()
    return len(hidden) > 1 and hidden[0] >= _NARROWEST_LOOKUP


def _tested() -> bool:
    return jax.__version_info__[:2] in _TESTED_RELEASES


def tile_products() -> None:
    """Have a kernel's products reuse each loaded number twice. For the whole process, before its first JAX operation.

    XLA's own tile, of eleven rows by one vector, spends as long on loading as on multiplying. It takes another only
    from the environment.
    """
    flags, option = os.environ.get("XLA_FLAGS", ""), "--xla_backend_extra_options"
    # Without a dash, the variable names a file.
    free = option not in flags and flags.lstrip()[:1] in ("", "-")
    if free and _tested() and platform.machine().lower() in ("x86_64", "amd64"):
        os.environ["XLA_FLAGS"] = f"{flags} {option}=xla_llvm_ir_gemm_tile_size=4:1:2*vectwidth".lstrip()


def in_kernel(function: Callable[[], Any]) -> Any:
    """``function()`` as one kernel, in a program that is compiled for a CPU with ``KERNEL_OPTIONS``.

    XLA ends the process if it has optimized all uses of one of a kernel's arguments away. So what ``function`` closes
    over is hidden from the optimizer, and a number of each such array is returned.
    """
    from jax.experimental.scheduling_groups import xla_metadata_call

    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    def kernel(*given: jax.Array) -> Any:
        arrays = iter(given)
        closure = [next(arrays) if held.size else jnp.zeros(held.shape, held.dtype) for held in traced.consts]
        return jax.core.eval_jaxpr(traced.jaxpr, closure), [array[(0,) * array.ndim] for array in given]

    call = xla_metadata_call(kernel, xla_cpu_small_call="true", inlineable="false")
    arguments = jax.lax.optimization_barrier([held for held in traced.consts if held.size])
    leaves, _ = jax.lax.optimization_barrier(call(*arguments))
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)
