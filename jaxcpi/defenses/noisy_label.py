"""Noisy Label (Ganju et al. 2018): flip a share of the training labels."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Key

from jaxcpi.defenses.arena import Arena
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Defense


@dataclass(frozen=True, kw_only=True)
class Settings:
    share: float = 0.2

    def __post_init__(self) -> None:
        if not 0 <= self.share < 1:
            raise InputError(f"The share of labels to flip must be at least 0 and below 1, not {self.share}.")


def flip_labels(share: float, classes: int, key: Key[Array, ""], draw: Draw, data: Data) -> Draw:
    """With probability ``share``, replace a row's label with one of the other classes, chosen uniformly."""
    uniform_draw = jax.random.uniform(key, draw.labels.shape)
    # Given that it is below the share, the same random number is still uniform, so it also picks the new class.
    step = 1 + jnp.minimum(uniform_draw / jnp.maximum(share, 1e-9) * (classes - 1), classes - 2).astype(
        draw.labels.dtype
    )
    return Draw(draw.index, jnp.where(uniform_draw < share, (draw.labels + step) % classes, draw.labels))


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    return Defense(rows=Partial(flip_labels, float(settings.share), len(arena.dataset.classes))), {}
