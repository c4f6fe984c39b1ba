"""One table on the device, and each model's own draw of rows from it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Key, UInt32

from jaxcpi.data.band import Band
from jaxcpi.data.groups import Group, row_shares
from jaxcpi.data.margins import corners_of, patterns_of, secret_margins
from jaxcpi.errors import InputError
from jaxcpi.fleet.bits import random_words, remainder
from jaxcpi.fleet.mesh import alone
from jaxcpi.fleet.raked_draw import (
    CustomerRows,
    DeviceMargins,
    customer_rows,
    device_margins,
    places_at,
    rake_on_device,
    systematic_sample,
)

if TYPE_CHECKING:
    from jaxcpi.data.dataset import Dataset

_WEIGHTED_GRID = 65
_CORRECTING_STEPS = 4


class Data(NamedTuple):
    """Encoded rows. Models hold indices into them, never copies."""

    x: Float[Array, "rows ..."]
    y: Int[Array, " rows"]
    cell: Int[Array, " rows"]
    """Bit ``s`` says whether the row is in the group of secret ``s``. With one secret: 1 inside, 0 outside."""


class RakedCells(NamedTuple):
    """For several secrets, a pool's cells are the patterns that its rows have. Raking sets their shares."""

    margins: DeviceMargins
    centers: Float[Array, " secrets"]
    scales: Float[Array, " secrets"]

    def wanted(self, rates: Float[Array, " secrets"]) -> Float[Array, " figures"]:
        """The standardized values. Public groups, which come last, keep their size."""
        return jnp.pad((rates - self.centers) / self.scales, (0, self.margins.features.shape[1] - len(rates)))


class Pool(NamedTuple):
    """The rows that a fleet may draw from, sorted by cell."""

    members: Int[Array, " rows"]
    """Padded to the table's length, so that every pool of a table runs the same compiled program."""
    starts: Int[Array, " cells"]
    sizes: Int[Array, " cells"]
    bootstrap: Bool[Array, ""]
    """Whether each model draws from a bootstrap resample of its own. Shadows that all draw from the same rows teach
    an attack those rows' quirks, which no victim shares."""
    repeats: Float[Array, ""]
    """The least chance that two of a model's rows are the same one. See ``level_repeats``."""
    mixes: tuple[tuple[Float[Array, " values"], Float[Array, "values strata"]], ...] = ()
    """For each secret, its strata's shares at some of its values. Without these, every secret is a rate."""
    raked: RakedCells | None = None
    customers: "tuple[Pool, CustomerRows] | None" = None
    """Where whole customers are drawn: the pool of their first rows, and the way from those to the rest."""

    @property
    def secrets(self) -> int:
        if self.raked is not None:
            return len(self.raked.centers)
        return len(self.mixes) or len(self.sizes).bit_length() - 1

    def shares(self, rates: Float[Array, " secrets"]) -> Float[Array, " cells"]:
        """Each cell's share of the rows when the secrets have these values. Without ``raked``, they are independent."""
        if self.raked is not None:
            return rake_on_device(self.raked.margins, self.sizes.astype(jnp.float32), self.raked.wanted(rates))
        if not self.mixes:
            return cell_shares(rates)
        joint = jnp.ones(1)
        for rate, (values, shares) in zip(rates, self.mixes, strict=True):
            joint = jnp.outer(jax.vmap(jnp.interp, (None, None, 1))(rate, values, shares), joint).ravel()
        return joint


class Draw(NamedTuple):
    """One model's training set."""

    index: Int[Array, " rows"]  # type: ignore[assignment]
    labels: Int[Array, " rows"]


def make_data(x: ArrayLike, y: ArrayLike, cell: ArrayLike, *, quantity: bool = False) -> Data:
    """Put inputs, class numbers and group membership (or cells, for several secrets) on the device.

    With ``quantity``, ``y`` is a regression's label, and the loss is half the squared error.
    """
    x, y, cell = np.asarray(x), np.asarray(y), np.asarray(cell)
    if not x.shape[:1] == y.shape[:1] == cell.shape[:1]:
        raise InputError(f"x, y and cell need the same rows, but their shapes are {x.shape}, {y.shape}, {cell.shape}.")
    if not quantity and y.dtype.kind == "f" and (y != np.floor(y)).any():
        raise InputError("y must hold class numbers. For a regression's label, give quantity=True.")
    return Data(
        *jax.device_put(
            (np.asarray(x, np.float32), np.asarray(y, np.float32 if quantity else np.int32), np.asarray(cell, np.int32))
        )
    )


def data_of(dataset: "Dataset") -> Data:
    return make_data(dataset.x, dataset.labels, dataset.cell, quantity=dataset.target is not None)


def make_pool(data: Data, rows: ArrayLike, secrets: int = 1, *, bootstrap: bool = False) -> Pool:
    """The pool of the given row numbers. Every cell needs at least one of them."""
    return _pool(data, np.asarray(rows), 2**secrets, bootstrap)


def pool_for(groups: Sequence[Group], data: Data, rows: np.ndarray, *, bootstrap: bool = False) -> Pool:
    """The same, for secrets of any kind. Several secrets keep the dependence that they have in these rows."""
    build, units = _single_pool if len(groups) == 1 else _raked_pool, groups[0].units
    pool = build(groups, data, rows, bootstrap)
    if units.customers is None:
        return pool
    return pool._replace(customers=(build(groups, data, units.among(rows), bootstrap), customer_rows(units.customers)))


def _single_pool(groups: Sequence[Group], data: Data, rows: np.ndarray, bootstrap: bool) -> Pool:
    (group,) = groups
    pool = _pool(data, rows, len(group.mix.names), bootstrap)
    if group.side_weights is not None:
        values = np.linspace(group.band.low, group.band.high, _WEIGHTED_GRID)
        return pool._replace(mixes=((jnp.float32(values), jnp.float32(row_shares(group, values))),))
    if group.mix.plain:
        return pool
    return pool._replace(mixes=((jnp.float32(group.mix.values), jnp.float32(group.mix.shares)),))


def _raked_pool(groups: Sequence[Group], data: Data, rows: np.ndarray, bootstrap: bool) -> Pool:
    margins, sizes, chosen, possible = patterns_of(secret_margins(groups), np.asarray(data.cell), rows)
    # Padded with empty cells, so that every pool of a table runs the same compiled program.
    margins = margins.at(np.minimum(np.arange(possible), len(sizes) - 1))
    sizes = np.pad(sizes, (0, possible - len(sizes))).astype(np.int32)
    members = np.pad(chosen, (0, len(data.y) - len(chosen))).astype(np.int32)
    centers, scales = (jnp.float32(each[: len(groups)]) for each in (margins.centers, margins.scales))
    arrays = members, np.cumsum(sizes, dtype=np.int32) - sizes, sizes, np.bool_(bootstrap), np.float32(0)
    return Pool(*jax.device_put(arrays))._replace(raked=RakedCells(device_margins(margins), centers, scales))


def _pool(data: Data, chosen: np.ndarray, cells: int, bootstrap: bool) -> Pool:
    cell = np.asarray(data.cell)[chosen]
    sizes = np.bincount(cell, minlength=cells).astype(np.int32)
    if not sizes.all():
        raise ValueError(f"a pool needs rows in every cell, but its cells hold {sizes.tolist()}")
    members = np.zeros(len(data.y), np.int32)
    members[: len(chosen)] = chosen[np.argsort(cell, kind="stable")]
    return Pool(
        *jax.device_put((members, np.cumsum(sizes, dtype=np.int32) - sizes, sizes, np.bool_(bootstrap), np.float32(0)))
    )


def level_repeats(pool: Pool, bands: Sequence[Band]) -> Pool:
    """The same pool, from which rows repeat equally often at every rate in the bands.

    A model that needs many rows of a small group gets the same ones again and again, and overfits more. An attack
    reads the rate from that, even for a coin flip, although a real training set has no such repeats. So models at
    other rates draw from fewer rows, until all repeat as much as the worst.
    """
    if pool.customers is not None:
        return pool._replace(customers=(level_repeats(pool.customers[0], bands), pool.customers[1]))
    return pool._replace(repeats=alone(_most_repeats)(pool, np.array(corners_of(bands), np.float32)))


def _most_repeats(pool: Pool, rates: Float[Array, "corners secrets"]) -> Float[Array, ""]:
    return _repeats(pool, jax.vmap(pool.shares)(rates)).max()


def _repeats(pool: Pool, shares: Float[Array, "... cells"]) -> Float[Array, "..."]:
    return (1 + pool.bootstrap) * (shares**2 / jnp.maximum(pool.sizes, 1)).sum(axis=-1)


def cell_shares(rates: Float[Array, " secrets"]) -> Float[Array, " cells"]:
    """Each cell's share of the rows when the secrets have these rates and are independent."""
    inside = (np.arange(2 ** len(rates))[:, None] >> np.arange(len(rates))) & 1
    return jnp.where(inside, rates, 1 - rates).prod(axis=1)


def draw_rows(key: Key[Array, ""], data: Data, pool: Pool, rates: Float[Array, " secrets"], rows: int) -> Draw:
    """Draw ``rows`` rows at the given rates, exact to one row, with replacement within each cell, sorted by cell."""
    if pool.customers is not None:
        first_rows, customers = pool.customers
        chosen = draw_rows(key, data, first_rows, rates, customers.size.customers_in(rows)).index
        return take(data, customers.expand(chosen, rows))
    if pool.raked is not None:
        return take(data, _draw_raked(key, pool, pool.raked, rates, rows))
    shares = pool.shares(rates)
    cell = (jnp.arange(rows)[:, None] + 0.5 > jnp.cumsum(shares)[:-1] * rows).sum(axis=1)
    more_repeats = jnp.maximum(pool.repeats - _repeats(pool, shares), 0) / (shares**2).sum()
    return take(data, draw_from_cells(key, pool, cell, more_repeats))


def _draw_raked(
    key: Key[Array, ""], pool: Pool, raked: RakedCells, rates: Float[Array, " secrets"], rows: int
) -> Int[Array, " rows"]:
    """Independent rows from the raked pool. A few are then replaced, which takes the sampling error out of the rates.

    Most cells are too small to level repeats in, so rows are drawn through one resample of the whole pool.
    """
    shares = pool.shares(rates)
    own_repeats = (shares**2 / jnp.maximum(pool.sizes, 1)).sum()
    more_repeats = jnp.maximum(pool.repeats - own_repeats, pool.bootstrap * own_repeats)
    places = (1 / jnp.maximum(more_repeats, 2.0**-30)).round().astype(jnp.uint32)
    bits = random_words(key, rows + 2)
    words = jnp.sort(_scramble(_scramble(remainder(bits[2:], places)) + bits[0]))
    cell = places_at(shares, words.astype(jnp.float32) * 2.0**-32)
    offset = remainder(_scramble(words), pool.sizes[cell].astype(jnp.uint32)).astype(jnp.int32)
    weights = rake_on_device(
        raked.margins.at(cell), jnp.ones(rows, jnp.float32), raked.wanted(rates), _CORRECTING_STEPS
    )
    kept = systematic_sample(weights, bits[1].astype(jnp.float32) * 2.0**-32, rows)
    return pool.members[pool.starts[cell] + offset][kept]


def draw_from_cells(
    key: Key[Array, ""], pool: Pool, cell: Int[Array, " rows"], more_repeats: Float[Array, ""] | float = 0.0
) -> Int[Array, " rows"]:
    """One random member of each given cell.

    Rows are drawn through a resample of the cell that is the model's own, and that is endless unless the pool asks
    for a bootstrap or for more repeats. A salted hash says which row it holds at each place, so it is never built.
    """
    places = (1 / jnp.maximum(pool.bootstrap / pool.sizes + more_repeats, 2.0**-30)).round().astype(jnp.uint32)
    bits = random_words(key, len(cell) + len(places))
    salts, bits = bits[: len(places)], bits[len(places) :]
    # The modulo's bias is below size / 2³², at most 0.2%, and it costs half as many random bits as randint.
    word = _scramble(_scramble(remainder(bits, _of_cell(places, cell))) + _of_cell(salts, cell))
    offset = remainder(word, _of_cell(pool.sizes.astype(jnp.uint32), cell))
    return pool.members[_of_cell(pool.starts, cell) + offset.astype(jnp.int32)]


def _of_cell(values: Array, cell: Int[Array, " rows"]) -> Array:
    """``values[cell]``. A choice between two is made for a whole vector of rows at once, and a look-up is not."""
    return jnp.where(cell > 0, values[1], values[0]) if len(values) == 2 else values[cell]


def _scramble(word: UInt32[Array, " rows"]) -> UInt32[Array, " rows"]:
    """MurmurHash3's finalizer."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        word = (word ^ word >> shift) * jnp.uint32(factor)
    return word ^ word >> 16


def take(data: Data, index: Int[Array, " rows"]) -> Draw:
    """The training set that holds exactly these rows."""
    return Draw(index, data.y[index])
