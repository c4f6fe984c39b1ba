"""DP-SGD (Abadi et al. 2016): clip each row's gradient, and add Gaussian noise to every batch's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Key

from jaxcpi.defenses.accountant import noise_multiplier
from jaxcpi.defenses.arena import Arena
from jaxcpi.errors import InputError
from jaxcpi.fleet.recipe import Defense

_ASSUMES = (
    "Epsilon assumes Poisson sampling, while batches are cut from shuffled rows, so it is nominal. "
    "It concerns single rows, and promises nothing about the rate."
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    epsilon: float = 1.0
    delta: float = 1e-5
    clip: float = 1.0

    def __post_init__(self) -> None:
        for name in ("epsilon", "clip"):
            if not getattr(self, name) > 0:
                raise InputError(f"The setting {name} must be above 0, not {getattr(self, name)}.")
        if not 0 < self.delta < 1:
            raise InputError(f"The setting delta must be above 0 and below 1, not {self.delta}.")


def noisy_gradient(clip: float, spread: float, key: Key[Array, ""], gradient: Callable[..., Any]) -> Any:
    """The mean of the clipped gradients, with noise of standard deviation ``spread`` on each entry."""
    clipped = gradient(clip)
    flat, restore = ravel_pytree(clipped)
    return jax.tree.map(lambda leaf, noise: leaf + spread * noise, clipped, restore(jax.random.normal(key, flat.shape)))


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    recipe = arena.recipe
    batch = min(recipe.batch_size, recipe.rows)
    steps = recipe.rows * recipe.epochs // batch
    noise = noise_multiplier(settings.epsilon, batch / recipe.rows, steps, settings.delta)
    defense = Defense(update=Partial(noisy_gradient, float(settings.clip), noise * settings.clip / batch))
    return defense, {"noise_multiplier": noise, "steps": steps, "sampling": batch / recipe.rows, "assumes": _ASSUMES}
