"""Property unlearning (Stock et al., Algorithm 1): move a model's weights until an adversary cannot tell its class."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int, Key

from jaxcpi.attacks.deepsets import Adversary, train_adversary
from jaxcpi.attacks.layers import layers_of
from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.simulation import class_count, simulate
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.recipe import Defense
from jaxcpi.models.mlp import Params

Judge = Callable[[Params], Float[Array, " classes"]]
"""An adversary, as a differentiable function from one model's weights to a logit for each class of the property."""

_MOST = {"adversaries": 1_000, "shadows": 1_000_000, "rounds": 100_000}


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Settings:
    adversaries: int = 1
    """More than one is the iterative form of section 5.4."""
    shadows: int = 256
    learning_rate: float = 1.0
    """The initial learning rate. If the adversary were linear, one step of size 1 would be enough."""
    tolerance: float = 0.01
    """The adversarial utility at which the loop ends."""
    rounds: int = 50
    """The most rounds for each adversary, rejected ones included."""

    def __post_init__(self) -> None:
        for name, most in _MOST.items():
            least = 2 if name == "shadows" else 1
            if not least <= getattr(self, name) <= most:
                raise InputError(f"The setting {name} of unlearn must be from {least} to {most:,}.")
        if not (self.learning_rate > 0 and 0 < self.tolerance < 1):
            raise InputError("unlearn needs a learning_rate above 0, and a tolerance between 0 and 1.")


class UnlearnState(NamedTuple):
    model: Params
    logits: Float[Array, " classes"]
    learning_rate: Float[Array, ""]


class UnlearnInfo(NamedTuple):
    rounds: Int[Array, ""]
    """After ``unlearn_step``, 1."""
    rejected: Int[Array, ""]
    adversarial_utility: Float[Array, ""]
    """Above the tolerance if the rounds ran out."""


def adversarial_utility(logits: Float[Array, " classes"]) -> Float[Array, ""]:
    """Line 19: how far the adversary's output is from 1/k, in the class where it is farthest."""
    return jnp.abs(jax.nn.softmax(logits) - 1 / len(logits)).max()


def unlearn_init(model: Params, judge: Judge, learning_rate: float = 1.0) -> UnlearnState:
    return UnlearnState(model, judge(model), jnp.float32(learning_rate))


def unlearn_step(state: UnlearnState, judge: Judge) -> tuple[UnlearnState, UnlearnInfo]:
    """Lines 6 to 13: keep the step if it lowers the adversarial utility, and else halve the learning rate.

    The paper leaves line 6's gradient open. Here it is the shortest move that evens out the logits to first order.
    For two classes that is the gradient of the log-odds. For more, it lowers the largest probability and raises the
    smallest, so a short enough step passes line 9, which a loss's gradient does not promise.
    """
    weights, restore = ravel_pytree(state.model)
    slopes = jax.jacrev(lambda flat: _logit_differences(judge(restore(flat))))(weights)
    with jax.default_matmul_precision("highest"):
        gram = slopes @ slopes.T
        damping = (1e-6 * jnp.trace(gram) + 1e-20) * jnp.eye(len(gram))
        move = jnp.linalg.solve(gram + damping, _logit_differences(state.logits)) @ slopes
    model = restore(weights - state.learning_rate * move)
    tried = UnlearnState(model, judge(model), state.learning_rate)

    before, after = adversarial_utility(state.logits), adversarial_utility(tried.logits)
    # A confident adversary's output rounds to exactly 1. The paper then flips weights at random, but comparing the
    # logits still shows progress.
    better = (after < before) | ((after == before) & (jnp.ptp(tried.logits) < jnp.ptp(state.logits)))
    state = jax.tree.map(partial(jnp.where, better), tried, state._replace(learning_rate=state.learning_rate / 2))
    return state, UnlearnInfo(jnp.int32(1), jnp.int32(~better), adversarial_utility(state.logits))


def _logit_differences(logits: Float[Array, " classes"]) -> Float[Array, " classes-1"]:
    return logits[1:] - logits[0]


def unlearn(model: Params, judge: Judge, settings: Settings) -> tuple[Params, UnlearnInfo]:
    """Algorithm 1 for one model and one adversary."""

    def unsettled(carry: tuple[UnlearnState, UnlearnInfo]) -> Array:
        _, total = carry
        return (total.rounds < settings.rounds) & (total.adversarial_utility > settings.tolerance)

    def advance(carry: tuple[UnlearnState, UnlearnInfo]) -> tuple[UnlearnState, UnlearnInfo]:
        (state, info), total = unlearn_step(carry[0], judge), carry[1]
        return state, info._replace(rounds=total.rounds + 1, rejected=total.rejected + info.rejected)

    start = unlearn_init(model, judge, settings.learning_rate)
    blank = UnlearnInfo(jnp.int32(0), jnp.int32(0), adversarial_utility(start.logits))
    state, info = jax.lax.while_loop(unsettled, advance, (start, blank))
    return state.model, info


def unlearn_in_turn(
    key: Key[Array, ""], model: Params, adversaries: Adversary, settings: Settings
) -> tuple[Params, UnlearnInfo]:
    """Section 5.4: unlearn against each of the stacked adversaries in random order, with one info entry for each."""

    def turn(params: Params, which: Int[Array, ""]) -> tuple[Params, UnlearnInfo]:
        return unlearn(params, jax.tree.map(lambda leaf: leaf[which], adversaries).judge, settings)

    return jax.lax.scan(turn, model, jax.random.permutation(key, len(jax.tree.leaves(adversaries)[0])))


def harden(
    adversaries: Adversary,
    settings: Settings,
    key: Key[Array, ""],
    params: Params,
    draw: Draw,
    rates: Array,
    data: Data,
) -> tuple[Params, UnlearnInfo]:
    return unlearn_in_turn(key, params, adversaries, settings)


def build(key: Key[Array, ""], arena: Arena, settings: Settings) -> tuple[Defense, dict[str, Any]]:
    shadow_key, adversary_key = jax.random.split(key)
    simulation = simulate(shadow_key, arena, settings.shadows, settings.shadows)
    views, classes = jax.jit(jax.vmap(layers_of))(simulation.params), jnp.asarray(simulation.classes)
    each = [
        train_adversary(own, views, classes, class_count(arena))
        for own in jax.random.split(adversary_key, settings.adversaries)
    ]
    adversaries = jax.tree.map(lambda *leaves: jnp.stack(leaves), *each)
    return Defense(harden=Partial(harden, adversaries, settings)), simulation.details
