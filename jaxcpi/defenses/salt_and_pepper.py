"""Salt-and-pepper noise: a share of the training inputs goes to either extreme (Stock et al., section 8)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Key

from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.preprocessing import extremes
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Defense


@dataclass(frozen=True, kw_only=True)
class Settings:
    share: float = 0.1

    def __post_init__(self) -> None:
        if not 0 <= self.share <= 1:
            raise InputError(f"The share of salt-and-pepper must be from 0 to 1, not {self.share:g}.")


def sprinkle(
    share: float, ends: tuple[Array, Array], key: Key[Array, ""], draw: Draw, data: Data
) -> Float[Array, "rows ..."]:
    x = data.x[draw.index]
    # All channels of a pixel go together, so that it turns black or white.
    chance = jax.random.uniform(key, (*x.shape[:3], *[1] * (x.ndim - 3)))
    return jnp.where(chance < share, jnp.where(chance < share / 2, *ends), x)


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    return Defense(inputs=Partial(sprinkle, np.float32(settings.share), extremes(arena.dataset))), {}
