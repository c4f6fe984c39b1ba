"""Gaussian noise on the training inputs (Stock et al., section 8)."""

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
    scale: float = 0.316
    """The standard deviation, in units of the inputs. The default is the paper's variance of 0.1."""

    def __post_init__(self) -> None:
        if not 0 <= self.scale <= 1000:
            raise InputError(f"The scale of gaussian-noise must be from 0 to 1,000, not {self.scale:g}.")


def add_noise(
    scale: float, ends: tuple[Array, Array] | None, key: Key[Array, ""], draw: Draw, data: Data
) -> Float[Array, "rows ..."]:
    x = data.x[draw.index]
    noisy = x + scale * jax.random.normal(key, x.shape)
    return noisy if ends is None else jnp.clip(noisy, *ends)


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    """Noisy pixels stay between black and white."""
    ends = extremes(arena.dataset) if arena.dataset.encoder is None else None
    return Defense(inputs=Partial(add_noise, np.float32(settings.scale), ends)), {}
