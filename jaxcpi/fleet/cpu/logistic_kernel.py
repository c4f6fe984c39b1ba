"""One pass over a table for many logistic models of two classes, as a CPU kernel that looks categories up.

The models lie side by side like the units of a layer, so that one row's look-up serves them all.
"""

import math
from itertools import product
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxcpi.fleet.cpu.kernel import fits_product, in_kernel
from jaxcpi.fleet.cpu.lookups import Coded, add_rows, code_rows

MODELS = BLOCK = 32
"""How many models a sweep serves, and how many rows it takes at a time."""
# Categories share a look-up while they have no more combinations of values. More would outgrow the nearest cache.
_MOST_COMBINATIONS = 64


class CodedTable(NamedTuple):
    rows: Coded
    """Its codes name combinations. A whole number of blocks."""
    labels: Float[Array, " rows"]
    combinations: Float[Array, "combinations inputs"]
    """Which inputs are 1 in each. The numbers come first, one each."""


def table_for_sweep(x: np.ndarray, labels: np.ndarray) -> CodedTable | None:
    """None if the rows have no category, or too many numbers."""
    coded = code_rows(x)
    if coded is None or not fits_product(BLOCK, len(coded.places), MODELS):
        return None
    columns = np.asarray(coded.codes, np.int32).T
    values = [range(column.min(), column.max() + 1) for column in columns]
    ones: list[tuple[int, ...]] = [(place,) for place in np.asarray(coded.places)]
    codes = []
    for group in _groups([len(own) for own in values]):
        own = [values[column] for column in group]
        places = tuple(columns[column] - values[column].start for column in group)
        codes.append(len(ones) + np.ravel_multi_index(places, [len(each) for each in own]))
        ones.extend(product(*own))
    # Rounded up, so that pools that lack a rare value still share a compiled program.
    combinations = np.zeros((-(-len(ones) // _MOST_COMBINATIONS) * _MOST_COMBINATIONS, x.shape[1]), np.float32)
    for row, inputs in zip(combinations, ones, strict=False):
        row[list(inputs)] = 1
    packed = np.column_stack(codes).astype(np.min_scalar_type(len(combinations) - 1))
    return CodedTable(Coded(coded.numbers, packed, np.arange(len(coded.places))), labels, combinations)  # type: ignore[arg-type]


def _groups(sizes: list[int]) -> list[list[int]]:
    """Each category joins the first group that has room for it."""
    groups: list[list[int]] = []
    for column, size in enumerate(sizes):
        roomy = [own for own in groups if size * math.prod(sizes[other] for other in own) <= _MOST_COMBINATIONS]
        if roomy:
            roomy[0].append(column)
        else:
            groups.append([column])
    return groups


def sweep(
    table: CodedTable, counts: Float[Array, "rows models"], weights: Float[Array, "models inputs"]
) -> Float[Array, "models inputs"]:
    """The gradient of each model's summed loss."""
    (numbers, codes, places), combined = table.rows, table.combinations @ weights.T

    def add(block: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        *own, labels, times = (
            jax.lax.dynamic_slice_in_dim(whole, block * BLOCK, BLOCK, allow_negative_indices=False)
            for whole in (numbers, codes, table.labels, counts)
        )
        errors = times * (jax.nn.sigmoid(Coded(own[0], own[1], places).times(combined)) - labels[:, None])
        errors, own_numbers, own_codes = jax.lax.optimization_barrier((errors, own[0].T, own[1]))
        return sums[0] + own_numbers @ errors, add_rows(sums[1], own_codes, errors)

    def every_block() -> tuple[Array, Array]:
        zeros = jnp.zeros((len(places), len(weights)), combined.dtype), jnp.zeros_like(combined)
        return jax.lax.fori_loop(0, len(counts) // BLOCK, add, zeros)  # type: ignore[no-any-return]

    by_number, by_code = in_kernel(every_block)
    return jnp.concatenate([by_number, by_code[len(places) :]]).T @ table.combinations
