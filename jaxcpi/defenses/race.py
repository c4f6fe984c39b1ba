"""The arms race of D-S²HARE (Algorithm 2), for one model, as pure ``init`` and ``step`` functions."""

from dataclasses import dataclass
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key
from optax import tree

from jaxcpi.attacks.network import Network, minimize, train_network
from jaxcpi.attacks.responsive import effective_size, kernel_weights
from jaxcpi.attacks.sorted_weights import sort_weights
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.gradients import logits_of, task_loss, to_probabilities
from jaxcpi.models.mlp import Params

_WATCHED_ROWS = 256
# The attacker's loss has no maximum. Without a floor, a race on answers gives up the task for a belief nearer to zero.
_LEAST_BELIEF = 0.01


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Rules:
    """The part of a race's settings that shapes its program."""

    model: nn.Module
    rounds: int = 5
    """The paper's T."""
    tolerance: float = 0.01
    """The paper's ε: the race ends once a round moves the weights by less."""
    defender_steps: int = 10
    attacker_steps: int = 2
    batch_size: int = 32
    learning_rate: float = 1e-3
    kernel_width: float | None = None
    aligned: bool = False
    """Whether all models share their start. Their neurons then line up, and sorting would only scramble them."""


class Aim(NamedTuple):
    """The defender's objective, as the weights of three terms. Eq. 6 is ``Aim(task=λ, wrong=1)``."""

    task: float
    wrong: float = 0.0
    """Weighs the log of the probability that the attacker gives to the true class."""
    unsure: float = 0.0
    """Weighs half the squared distance between the attacker's probabilities and uniform ones."""


class Shadows(NamedTuple):
    """What the attacker learns from."""

    views: Float[Array, "shadows features"]
    classes: Int[Array, " shadows"]
    squares: Float[Array, " shadows"]
    """Each view's squared norm. With it, the distances to a model take one product, and a quarter of the time."""


class RaceConfig(NamedTuple):
    """What all races of a fleet have in common. All but the rules can change without compiling again."""

    rules: Rules
    aim: Aim
    responsive: Bool[Array, ""] | bool
    shadows: Shadows
    attacker: Network
    """Fitted on all shadows alike. Every race starts from it."""
    queries: Float[Array, "queries ..."] | None
    """None where the attacker reads the weights."""

    def view(self, params: Params) -> Float[Array, " features"]:
        return race_view(self.rules.model, params, self.queries, self.rules.aligned)


Course = RaceConfig
"""Its name in earlier releases."""


class Owner(NamedTuple):
    """One model's training set, and the class that its rate is in."""

    data: Data
    draw: Draw
    truth: Int[Array, ""]


class RaceState(NamedTuple):
    model: Params
    attacker: Network


class RaceInfo(NamedTuple):
    moved: Float[Array, ""]
    effective_shadows: Float[Array, ""]
    attacker_belief: Float[Array, ""]
    """The probability that the refitted attacker gives to the true class, before the defender moves."""
    task_loss: Float[Array, ""]


def race_view(
    model: nn.Module, params: Params, queries: Array | None, aligned: bool = False
) -> Float[Array, " features"]:
    """The paper's F: the weights, sorted unless they are aligned, or the answers to the queries."""
    if queries is None:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(params)]) if aligned else sort_weights(params)
    return to_probabilities(logits_of(model, params, queries))[:, 1:].ravel()


def respond(
    key: Key[Array, ""], attacker: Network, view: Array, course: RaceConfig
) -> tuple[Network, Float[Array, ""]]:
    """Eq. 5: carry on training the attacker, on the shadows that resemble the model."""
    rules, (views, classes, squares) = course.rules, course.shadows

    def refit() -> tuple[Network, Float[Array, ""]]:
        squared = squares - 2 * jnp.dot(views, view, precision="highest") + (view**2).sum()
        weights = kernel_weights(jnp.sqrt(jnp.maximum(squared, 0))[:, None], jnp.zeros(1), rules.kernel_width)
        refitted = train_network(key, attacker, views, classes, weights, rules.attacker_steps)
        return refitted, effective_size(weights)

    return jax.lax.cond(course.responsive, refit, lambda: (attacker, jnp.float32(len(views))))  # type: ignore[no-any-return]


def defend(key: Key[Array, ""], model: Params, attacker: Network, owner: Owner, course: RaceConfig) -> Params:
    """Eq. 6: maximize the attacker's loss, less λ times the task's. Other aims weigh the terms differently."""
    rules, aim, (data, draw, truth) = course.rules, course.aim, owner

    def loss(params: Params, batch: Int[Array, " batch"]) -> Float[Array, ""]:
        logs = jax.nn.log_softmax(attacker.logits(course.view(params)[None])[0])
        right, sure = logs @ jax.nn.one_hot(truth, len(logs)), ((jnp.exp(logs) - 1 / len(logs)) ** 2).sum() / 2
        task = task_loss(rules.model, params, data.x[draw.index[batch]], draw.labels[batch])
        return aim.task * task + aim.wrong * jnp.maximum(right, jnp.log(_LEAST_BELIEF)) + aim.unsure * sure

    batches = jax.random.randint(key, (rules.defender_steps, rules.batch_size), 0, len(draw.index))
    return minimize(loss, model, batches, rules.learning_rate)


def race_init(model: Params, course: RaceConfig) -> RaceState:
    """The state before the first round: a trained model, and the attacker that was fitted on all shadows."""
    return RaceState(model, course.attacker)


def race_step(key: Key[Array, ""], state: RaceState, owner: Owner, course: RaceConfig) -> tuple[RaceState, RaceInfo]:
    """One round: the attacker responds to the model (Eq. 5; line 8 or 12), then the defender moves (Eq. 6; line 11)."""
    # The loops index these with traced batches, which NumPy's arrays do not allow.
    owner, course = jax.tree.map(jnp.asarray, (owner, course))
    attacker_key, defender_key = jax.random.split(key)
    view = course.view(state.model)
    attacker, effective = respond(attacker_key, state.attacker, view, course)
    model = defend(defender_key, state.model, attacker, owner, course)
    index, labels = (column[:_WATCHED_ROWS] for column in owner.draw)
    info = RaceInfo(
        moved=tree.norm(tree.sub(model, state.model)),
        effective_shadows=effective,
        attacker_belief=jax.nn.softmax(attacker.logits(view[None])[0])[owner.truth],
        task_loss=task_loss(course.rules.model, model, owner.data.x[index], labels),
    )
    return RaceState(model, attacker), info


def race(key: Key[Array, ""], model: Params, owner: Owner, course: RaceConfig) -> tuple[Params, RaceInfo]:
    """Step until line 13's rule holds. The info has an entry for each round, NaN for those that were not run."""
    rules = course.rules

    def unsettled(carry: tuple[Array, RaceState, RaceInfo]) -> Array:
        done, _, history = carry
        return (done < rules.rounds) & ((done == 0) | (history.moved[done - 1] >= rules.tolerance))

    def play(carry: tuple[Array, RaceState, RaceInfo]) -> tuple[Array, RaceState, RaceInfo]:
        done, state, history = carry
        state, info = race_step(jax.random.fold_in(key, done), state, owner, course)
        return done + 1, state, jax.tree.map(lambda past, now: past.at[done].set(now), history, info)

    blank = RaceInfo(*jnp.full((len(RaceInfo._fields), rules.rounds), jnp.nan))
    _, state, history = jax.lax.while_loop(unsettled, play, (jnp.int32(0), race_init(model, course), blank))
    return state.model, history
