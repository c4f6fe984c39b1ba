"""The steps on the device for a draw with several secrets or with customers."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxcpi.data.raking import LONGEST_STEP, Margins

_STEPS = 12


class DeviceMargins(NamedTuple):
    """``jaxcpi.data.raking.Margins``, for a compiled program."""

    features: Float[Array, "rows figures"]
    counted: Float[Array, "rows figures"]

    def at(self, rows: Int[Array, " chosen"]) -> "DeviceMargins":
        return DeviceMargins(self.features[rows], self.counted[rows])


def device_margins(margins: Margins) -> DeviceMargins:
    return DeviceMargins(*jax.device_put((margins.features.astype(np.float32), margins.counted.astype(np.float32))))


def rake_on_device(
    margins: DeviceMargins, base: Float[Array, " rows"], wanted: Float[Array, " figures"], steps: int = _STEPS
) -> Float[Array, " rows"]:
    """``jaxcpi.data.raking.rake``, for standardized values and with a fixed number of Newton steps."""
    features, counted = margins

    def step(_: Array, weights: Array) -> Array:
        means = weights @ features
        centered = features - means
        covariance = (centered.T * weights) @ centered + 1e-6 * jnp.eye(len(means), dtype=features.dtype)
        change = centered @ jnp.linalg.solve(covariance, wanted * (weights @ counted) - means)
        change = jnp.where(weights > 0, change, 0)
        weights = weights * jnp.exp(change / jnp.maximum(1, jnp.abs(change).max() / LONGEST_STEP))
        return weights / weights.sum()

    with jax.default_matmul_precision("highest"):
        return jax.lax.fori_loop(0, steps, step, base / base.sum())  # type: ignore[no-any-return]


def places_at(weights: Float[Array, " rows"], quantiles: Float[Array, " count"]) -> Int[Array, " count"]:
    """The inverse of the weights' distribution function. A place without weight is never returned."""
    ends = jax.lax.cummax(jnp.where(weights > 0, jnp.cumsum(weights), 0))
    return jnp.searchsorted(ends, jnp.minimum(quantiles, 1 - 2.0**-22) * ends[-1], side="right")


def systematic_sample(weights: Float[Array, " rows"], start: Float[Array, ""], count: int) -> Int[Array, " count"]:
    """Sorted places, each as often as its weight says, to within one. ``start`` is uniform in [0, 1)."""
    return places_at(weights, (jnp.arange(count, dtype=jnp.float32) + start) / count)


@jax.tree_util.register_static
@dataclass(frozen=True)
class RowsPerCustomer:
    """It fixes shapes, and so stays a constant inside compiled programs."""

    mean: float

    def customers_in(self, rows: int) -> int:
        return max(1, round(rows / self.mean))


class CustomerRows(NamedTuple):
    """From any row of the table to all rows of its customer."""

    rows: Int[Array, " rows"]
    """The table's rows, sorted by customer."""
    starts: Int[Array, " rows"]
    lengths: Int[Array, " rows"]
    size: RowsPerCustomer

    def expand(self, chosen: Int[Array, " customers"], count: int) -> Int[Array, " count"]:
        """These customers' rows. All models need the same ``count``, so a few rows are skipped or repeated, evenly.

        Every customer keeps at least one.
        """
        lengths = self.lengths[chosen]
        further = jnp.cumsum(lengths - 1) + 1e-3 * jnp.arange(1, len(chosen) + 1, dtype=jnp.float32)
        ends = jnp.arange(1, len(chosen) + 1) + (further / further[-1] * (count - len(chosen))).round().astype(int)
        slots, place = jnp.diff(ends, prepend=0), jnp.arange(count)
        owner = jnp.searchsorted(ends, place, side="right").clip(max=len(chosen) - 1)
        rank = ((place - (ends - slots)[owner] + 0.5) * (lengths / slots)[owner]).astype(int)
        return self.rows[self.starts[chosen[owner]] + jnp.minimum(rank, lengths[owner] - 1)]

    def is_first(self, index: Int[Array, " count"]) -> Bool[Array, " count"]:
        """Where each customer begins, in what ``expand`` gave."""
        return jnp.diff(self.starts[index], prepend=-1) != 0


def customer_rows(customers: np.ndarray) -> CustomerRows:
    lengths = np.bincount(customers)
    arrays = np.argsort(customers, kind="stable"), (np.cumsum(lengths) - lengths)[customers], lengths[customers]
    rows, starts, own = jax.device_put([array.astype(np.int32) for array in arrays])
    return CustomerRows(rows, starts, own, RowsPerCustomer(float(lengths.mean())))
