"""Setting a race up: the simulated attacker that ``dshare`` and the adversarial defenses all play against."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Key

from jaxcpi.attacks.network import Network, init_network, train_network
from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.race import Aim, Owner, RaceConfig, RaceInfo, Rules, Shadows, race, race_view
from jaxcpi.defenses.simulation import Simulation, class_count, cuts_of, own_queries, true_class
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Defense
from jaxcpi.models.mlp import Params

_LIMITS = {"rounds": 1000, "defender_steps": 10_000, "attacker_steps": 10_000, "shadows": 100_000, "queries": 100_000}
_FEWEST_SHADOWS = 16
_FEWEST_QUERIES = 50
FIT_STEPS = 200


@dataclass(frozen=True, kw_only=True)
class RaceSettings:
    rounds: int = Rules.rounds
    tolerance: float = Rules.tolerance
    defender_steps: int = Rules.defender_steps
    attacker_steps: int = Rules.attacker_steps
    kernel_width: float | None = None
    """σ², which the paper sets to 0.75. By default it follows from an effective sample size."""
    shadows: int = 500
    queries: int = 250
    """What the simulated attacker asks. The paper has 1,000, which makes a race on answers three times as slow."""

    def __post_init__(self) -> None:
        for name, most in _LIMITS.items():
            least = _FEWEST_SHADOWS if name == "shadows" else 1
            if not least <= getattr(self, name) <= most:
                raise InputError(f"The setting {name} must be from {least} to {most:,}, not {getattr(self, name):,}.")
        if self.kernel_width is not None and self.kernel_width <= 0:
            raise InputError(f"The setting kernel_width must be above 0, not {self.kernel_width}.")
        if self.tolerance < 0:
            raise InputError(f"The setting tolerance must not be negative, not {self.tolerance}.")


def harden(
    config: RaceConfig, cuts: list[Array], key: Key[Array, ""], params: Params, draw: Draw, rates: Array, data: Data
) -> tuple[Params, RaceInfo]:
    return race(key, params, Owner(data, draw, true_class(rates, cuts)), config)


@partial(jax.jit, static_argnames="count")
def static_attacker(
    key: Key[Array, ""], rules: Rules, shadows: Params, classes: Array, count: int, queries: Array | None
) -> tuple[Shadows, Network]:
    """The shadows' views, and the paper's network fitted on them."""
    init_key, train_key = jax.random.split(key)
    views = jax.lax.map(lambda params: race_view(rules.model, params, queries, rules.aligned), shadows)
    network = train_network(train_key, init_network(init_key, views, count), views, classes, steps=FIT_STEPS)
    return Shadows(views, classes, (views**2).sum(axis=1)), network


def racing(
    key: Key[Array, ""], arena: Arena, simulation: Simulation, settings: RaceSettings, aim: Aim, responsive: bool
) -> Defense:
    """The defense that races each model against an attacker who learned from ``simulation``."""
    query_key, attacker_key = jax.random.split(jax.random.fold_in(key, 1))
    recipe, queries = arena.recipe, None
    if arena.access == "queries":
        # Each query yields a number for every class but one.
        fewer = max(_FEWEST_QUERIES, settings.queries // max(arena.dataset.outputs - 1, 1))
        queries = jnp.asarray(own_queries(query_key, arena, min(settings.queries, fewer)))
    # Shadows whose solve failed are made up for by repeats, so that their number never asks for a new program.
    kept = np.arange(settings.shadows) % len(simulation.classes)
    shadows, classes = jax.tree.map(lambda leaf: leaf[kept], (simulation.params, simulation.classes))
    rules = Rules(
        model=recipe.model,
        rounds=settings.rounds,
        tolerance=settings.tolerance,
        defender_steps=settings.defender_steps,
        attacker_steps=settings.attacker_steps,
        batch_size=recipe.batch_size,
        kernel_width=settings.kernel_width,
        aligned=recipe.start is not None,
    )
    seen, attacker = static_attacker(attacker_key, rules, shadows, classes, class_count(arena), queries)
    config = RaceConfig(rules, Aim(*map(float, aim)), responsive, seen, attacker, queries)
    return Defense(harden=Partial(harden, config, cuts_of(arena)))
