"""D-S²HARE: simulate an attacker on approximated shadows, then race each model against it."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Key

from jaxcpi.attacks.network import Network, init_network, train_network
from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.race import Course, Owner, RaceInfo, Rules, race, race_view
from jaxcpi.defenses.simulation import class_count, cuts_of, own_queries, simulate, true_class
from jaxcpi.errors import InputError
from jaxcpi.fleet.approximate import Approximation
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Defense
from jaxcpi.models.mlp import Params


@dataclass(frozen=True, kw_only=True)
class Settings:
    trade_off: float = 0.3
    """λ, the weight of the task's loss in Eq. 6."""
    rounds: int = 5
    tolerance: float = 0.01
    defender_steps: int = 20
    attacker_steps: int = 5
    responsive: bool = True
    """False is the paper's Ours-R: the attacker never refits."""
    kernel_width: float | None = None
    """σ², which the paper sets to 0.75. By default it follows from an effective sample size."""
    shadows: int = 500
    references: int = 100
    approximate: bool = True
    """False is the paper's Ours-A: every shadow is trained."""
    perturbation: str = "paper"

    def __post_init__(self) -> None:
        for name in ("rounds", "defender_steps", "attacker_steps", "shadows", "references", "kernel_width"):
            if getattr(self, name) is not None and getattr(self, name) <= 0:
                raise InputError(f"The setting {name} of dshare must be above 0.")
        if self.trade_off < 0 or self.tolerance < 0:
            raise InputError("The strength and the tolerance of dshare must not be negative.")
        Approximation(method=self.perturbation)


def harden(
    course: Course, cuts: list[Array], key: Key[Array, ""], params: Params, draw: Draw, rates: Array, data: Data
) -> tuple[Params, RaceInfo]:
    return race(key, params, Owner(data, draw, true_class(rates, cuts)), course)


@partial(jax.jit, static_argnames=("model", "count"))
def static_attacker(
    key: Key[Array, ""], model: nn.Module, shadows: Params, classes: Array, count: int, queries: Array | None
) -> tuple[Array, Network]:
    """The shadows' views, and the paper's network fitted on them."""
    init_key, train_key = jax.random.split(key)
    views = jax.lax.map(lambda params: race_view(model, params, queries), shadows)
    return views, train_network(train_key, init_network(init_key, views, count), views, classes, steps=200)


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    shadow_key, query_key, attacker_key = jax.random.split(key, 3)
    references = settings.references if settings.approximate else settings.shadows
    simulation = simulate(shadow_key, arena, settings.shadows, references, settings.perturbation)
    queries = jnp.asarray(own_queries(query_key, arena)) if arena.access == "queries" else None
    classes, recipe = jnp.asarray(simulation.classes), arena.recipe
    views, attacker = static_attacker(
        attacker_key, recipe.model, simulation.params, classes, class_count(arena), queries
    )
    rules = Rules(
        model=recipe.model,
        rounds=settings.rounds,
        tolerance=settings.tolerance,
        defender_steps=settings.defender_steps,
        attacker_steps=settings.attacker_steps,
        batch_size=recipe.batch_size,
        responsive=settings.responsive,
        kernel_width=settings.kernel_width,
    )
    course = Course(rules, views, classes, attacker, queries, jnp.float32(settings.trade_off))
    return Defense(harden=Partial(harden, course, cuts_of(arena))), simulation.details
