"""Laplace noise on the answers (Karmakar and Basu, Appendix E). The weights stay as they are."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import optax
from jax.tree_util import Partial
from jaxtyping import Array, Float, Key

from jaxcpi.defenses.arena import Arena
from jaxcpi.errors import InputError
from jaxcpi.fleet.recipe import Defense

SENSITIVITY = 2.0
"""Δ: no two vectors of probabilities are farther apart than this in the L1 norm."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    epsilon: float = 8.0

    def __post_init__(self) -> None:
        if not 0 < self.epsilon < math.inf:
            raise InputError(f"epsilon must be a number above 0, not {self.epsilon}.")


def laplace(epsilon: float) -> Defense:
    """Add Lap(0, Δ/ε) to each class's probability, so that one answer is ε-differentially private.

    The guarantee is for each answer alone: over n answers the losses add up to nε.
    """
    return Defense(answers=Partial(_perturb, SENSITIVITY / Settings(epsilon=epsilon).epsilon))


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    if arena.access != "queries":
        raise InputError("The defense laplace changes only the answers, so it needs --access queries.")
    caveat = "The attacker asked each row once. One who repeats queries can average the noise away."
    return laplace(settings.epsilon), {"caveat": caveat}


def _perturb(
    scale: float, key: Key[Array, ""], probabilities: Float[Array, "... classes"]
) -> Float[Array, "... classes"]:
    noisy = probabilities + scale * jax.random.laplace(key, probabilities.shape)
    # Projecting onto the simplex keeps the most likely class, whereas clipping to [0, 1] could create ties.
    rows = noisy.reshape(-1, noisy.shape[-1])
    return jax.vmap(optax.projections.projection_simplex)(rows - rows.max(1, keepdims=True)).reshape(noisy.shape)
