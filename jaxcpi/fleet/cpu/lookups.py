"""Rows whose categories are codes, so that a first layer looks their weights up instead of multiplying by zeros."""

import weakref
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt

# Each look-up is written out in the program.
_MOST_CATEGORIES = 48


class Coded(NamedTuple):
    numbers: Float[Array, "rows numbers"]
    codes: UInt[Array, "rows categories"]
    """Which input of each category is 1."""
    places: Int[Array, " numbers"]
    """Which input each of the numbers is."""

    def take(self, index: Int[Array, " batch"]) -> "Coded":
        return Coded(take_rows(self.numbers, index), take_rows(self.codes, index), self.places)

    def times(self, kernel: Float[Array, "inputs outputs"]) -> Float[Array, "rows outputs"]:
        """``x @ kernel``."""
        sums = self.numbers @ take_rows(kernel, self.places)
        for codes in self.codes.T:
            sums += take_rows(kernel, codes)
        return sums

    def gradient(self, errors: Float[Array, "rows outputs"], inputs: int) -> Float[Array, "inputs outputs"]:
        """``x.T @ errors``."""
        errors, numbers, codes = jax.lax.optimization_barrier((errors, self.numbers.T, self.codes))
        products = numbers @ errors

        def put_number(number: Array, sums: Array) -> Array:
            return _put_row(sums, _row(self.places, number)[0], _row(products, number))

        sums = jnp.zeros((inputs, errors.shape[1]), errors.dtype)
        if len(self.places):
            sums = jax.lax.fori_loop(0, len(self.places), put_number, sums)
        return add_rows(sums, codes, errors)


def add_rows(sums: Array, codes: UInt[Array, "rows categories"], rows: Array) -> Array:
    """Add each row to the rows of ``sums`` that its codes name. In a loop, because a kernel cannot hold a scatter."""

    def add_row(number: Array, sums: Array) -> Array:
        row = _row(rows, number)
        for code in _row(codes, number)[0]:
            sums = _put_row(sums, code, _row(sums, code) + row)
        return sums

    return jax.lax.fori_loop(0, len(rows), add_row, sums)  # type: ignore[no-any-return]


def take_rows(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _row(array: Array, at: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(array, at, 1, allow_negative_indices=False)


def _put_row(array: Array, at: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(array, row, at, 0, allow_negative_indices=False)


_CODED: dict[int, Coded | None] = {}


def coded_table(x: Array) -> Coded | None:
    """``code_rows``, once for as long as a device's array lives. All the fleets of a study share one."""
    if not isinstance(x, jax.Array):
        return code_rows(x)
    if id(x) not in _CODED:
        _CODED[id(x)] = code_rows(np.asarray(x))
        weakref.finalize(x, _CODED.pop, id(x), None)
    return _CODED[id(x)]


def code_rows(x: np.ndarray) -> Coded | None:
    """The same rows, on the host, or None if they have no category."""
    categories = sorted(_categories(x), key=len, reverse=True)[:_MOST_CATEGORIES]
    if not categories:
        return None
    kind = np.min_scalar_type(x.shape[1] - 1)
    codes = [(own.start + x[:, own.start : own.stop].argmax(axis=1)).astype(kind) for own in categories]
    places = np.setdiff1d(np.arange(x.shape[1]), np.concatenate(categories)).astype(np.int32)
    return Coded(x.take(places, axis=1), np.column_stack(codes), places)  # type: ignore[arg-type]


def _categories(x: np.ndarray) -> list[range]:
    """The runs of inputs in which every row has a single 1 among zeros."""
    ones = x == 1
    counts = ones.sum(axis=0)
    # An input that holds any other value overfills every run.
    before = np.cumsum([0, *np.where(counts == np.count_nonzero(x, axis=0), counts, len(x) + 1)])
    found, start = [], 0
    while start < x.shape[1]:
        stop = int(np.searchsorted(before, before[start] + len(x)))
        whole = stop < len(before) and before[stop] - before[start] == len(x) and ones[:, start:stop].any(axis=1).all()
        if whole and stop > start + 1:
            found.append(range(start, stop))
        start = stop if whole else start + 1
    return found
