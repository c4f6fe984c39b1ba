"""Resampling (Suri et al. 2023): leave out a share of the group's rows, so that the model sees another rate."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Key

from jaxcpi.data.groups import over_cells
from jaxcpi.defenses.arena import Arena
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Defense


@dataclass(frozen=True, kw_only=True)
class Settings:
    share: float = 0.4

    def __post_init__(self) -> None:
        if not 0 <= self.share < 1:
            raise InputError(f"The share of rows to leave out must be at least 0 and below 1, not {self.share}.")


def thin_group(share: float, grouped: Bool[Array, " cells"], key: Key[Array, ""], draw: Draw, data: Data) -> Draw:
    """Drop ``share`` of the rows that are in any secret's group. The rate r becomes r(1 − share) / (1 − r·share).

    The models of a fleet all take the same number of steps, so the rows that stay are repeated, evenly, to fill the
    places of those that go.
    """
    rows, inside = len(draw.index), grouped[data.cell[draw.index]]
    # Systematic sampling drops the right number to within one row. It is random, because each cell is shuffled.
    due = jnp.floor(jnp.cumsum(inside) * share + jax.random.uniform(key))
    stays = jnp.diff(due, prepend=0) == 0
    kept = jnp.nonzero(stays, size=rows)[0]
    place = kept[((jnp.arange(rows) + 0.5) * (stays.sum() / rows)).astype(jnp.int32)]
    return Draw(draw.index[place], draw.labels[place])


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    grouped = over_cells(~group.mix.rising for group in arena.dataset.groups) == 0
    return Defense(rows=Partial(thin_group, float(settings.share), grouped)), {}
