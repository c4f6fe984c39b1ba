"""Partial equalization: resample a training set toward the middle of the band, repeating rows where necessary."""

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Key

from jaxcpi.data.groups import middle_shares
from jaxcpi.data.selection import floor_shares
from jaxcpi.defenses.arena import Arena
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Count, Defense

_MOST_SOURCE = 8
"""The most rows to select from, as a multiple of the training rows. Each model holds an index of that length."""


def rebalance(
    pull: float, middle: Float[Array, " cells"], rows: Count, key: Key[Array, ""], draw: Draw, data: Data
) -> Draw:
    """Select ``rows`` rows, with each cell's share moved the fraction ``pull`` of the way toward ``middle``."""
    sizes = (data.cell[draw.index][:, None] == jnp.arange(len(middle))).sum(axis=0)
    own = sizes / len(draw.index)
    shares = jnp.where(sizes > 0, own + pull * (middle - own), 0)
    slot, ends = jnp.arange(rows), jnp.round(jnp.cumsum(shares) / shares.sum() * rows).astype(jnp.int32)
    cell = (slot[:, None] >= ends[:-1]).sum(axis=1)
    rank = (slot - jnp.append(0, ends)[cell]) % sizes[cell]
    place = (jnp.cumsum(sizes) - sizes)[cell] + rank
    return Draw(draw.index[place], draw.labels[place])


def balancing(arena: Arena, pull: float, spare_rows: bool) -> Defense:
    """The defense that rebalances.

    With ``spare_rows``, it also selects unused table rows, so that fewer are repeated.
    """
    if not pull:
        return Defense()
    groups, rows = arena.dataset.groups, arena.recipe.rows
    middle = middle_shares(groups).astype(np.float32)
    enough = min(np.max(middle / np.maximum(floor_shares(groups), 1e-9)), _MOST_SOURCE) * rows
    source = max(rows, min(len(arena.dataset.y), round(enough))) if spare_rows else rows
    return Defense(rows=Partial(rebalance, float(pull), middle, Count(rows)), source_rows=Count(source))
