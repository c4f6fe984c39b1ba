"""Small changes to a reference's training set: the paper's four (Eq. 7), and swapping in real rows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Key

from jaxcpi.data.dataset import Dataset
from jaxcpi.fleet.draw import Data, Draw, Pool, draw_from_cells
from jaxcpi.fleet.influence.step import Rows

OTHER_COLUMNS = 2
"""The paper's m, which it leaves open."""


class ColumnIndex(NamedTuple):
    of_input: Int[Array, " inputs"]
    """The number of the column that each input encodes."""
    secret: Int[Array, ""]


class Change(NamedTuple):
    """What to do to one reference's rows."""

    moved: Int[Array, ""]
    """Rows that join the group, or leave it if negative."""
    shuffle: Bool[Array, ""]
    wide: Bool[Array, ""]
    """Whether other columns change too."""


def swap_rows(
    key: Key[Array, ""], data: Data, pool: Pool, draw: Draw, change: Change, budget: int
) -> tuple[Rows, Rows]:
    """Replace ``budget`` rows by fresh ones: ``change.moved`` of them from the other side of the secret."""
    place_key, row_key = jax.random.split(key)
    index, crosses = _pick(place_key, data, draw, change, budget)
    fresh = draw_from_cells(row_key, pool, data.cell[index] ^ crosses)
    return Rows(data.x[index], data.y[index]), Rows(data.x[fresh], data.y[fresh])


def edit_cells(
    key: Key[Array, ""], data: Data, pool: Pool, draw: Draw, change: Change, budget: int, columns: ColumnIndex
) -> tuple[Rows, Rows]:
    """Shuffle or mutate at most ``budget`` cells, in the secret's column alone or in other columns too.

    A mutated cell takes the value of a random row, so it is always a valid one.
    """
    place_key, row_key, column_key = jax.random.split(key, 3)
    index, crosses = _pick(place_key, data, draw, change, budget)
    slot = jnp.arange(budget)
    span = jnp.where(change.wide, budget // (OTHER_COLUMNS + 1), budget)
    edited = jnp.where(change.shuffle, slot < span, crosses)
    donors = draw_from_cells(row_key, pool, data.cell[index] ^ crosses)
    old = new = data.x[index]
    count = columns.of_input.max() + 1
    first = jax.random.randint(column_key, (), 0, count)
    for turn in range(OTHER_COLUMNS + 1):
        column = (columns.secret + 1 + (first + turn) % jnp.maximum(count - 1, 1)) % count if turn else columns.secret
        inputs = (columns.of_input == column) & ((turn == 0) | change.wide & (column != columns.secret))
        # The rows are in random order, so a rotation of them is a shuffle.
        source = jnp.where(change.shuffle, index[(slot + turn + 1) % jnp.maximum(span, 1)], jnp.roll(donors, turn))
        new = jnp.where(edited[:, None] & inputs, data.x[source], new)
    return Rows(old, data.y[index]), Rows(new, data.y[index])


def _pick(
    key: Key[Array, ""], data: Data, draw: Draw, change: Change, budget: int
) -> tuple[Int[Array, " budget"], Bool[Array, " budget"]]:
    """Random rows of a draw that is sorted by cell. The first ``|moved|`` come from the side that shrinks."""
    rows, slot = len(draw.index), jnp.arange(budget)
    outside = (data.cell[draw.index] == 0).sum()
    start, size = jnp.where(change.moved > 0, 0, outside), jnp.where(change.moved > 0, outside, rows - outside)
    anywhere = jax.random.randint(key, (budget,), 0, rows)
    crosses = slot < jnp.abs(change.moved)
    return draw.index[jnp.where(crosses, start + (anywhere[0] + slot) % jnp.maximum(size, 1), anywhere)], crosses


def columns_of(dataset: Dataset) -> ColumnIndex | None:
    """Which column each input encodes, or None if the first secret's column is not an input."""
    secret = dataset.secret_inputs(0)
    if not len(secret):
        return None
    widths = [where.stop - where.start for where in dataset.columns.values()]
    of_input = np.repeat(np.arange(len(widths), dtype=np.int32), widths)
    return ColumnIndex(of_input, of_input[secret[0]])  # type: ignore[arg-type]
