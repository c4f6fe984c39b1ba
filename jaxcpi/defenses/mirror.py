"""Mirror training images from left to right (Stock et al., section 8)."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Key

from jaxcpi.defenses.arena import Arena
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Defense


@dataclass(frozen=True, kw_only=True)
class Settings:
    share: float = 0.5
    """Each image's chance to be mirrored."""

    def __post_init__(self) -> None:
        if not 0 <= self.share <= 1:
            raise InputError(f"The share of mirror must be from 0 to 1, not {self.share:g}.")


def mirror(share: float, key: Key[Array, ""], draw: Draw, data: Data) -> Float[Array, "rows height width ..."]:
    x = data.x[draw.index]
    return jnp.where(jax.random.uniform(key, (len(x), *[1] * (x.ndim - 1))) < share, x[:, :, ::-1], x)


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    if arena.dataset.x.ndim < 3:
        raise InputError("The defense mirror works on images, so it does not apply to a table.")
    return Defense(inputs=Partial(mirror, np.float32(settings.share))), {}
