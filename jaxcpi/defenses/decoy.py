"""The defender's move in the fleet race: make a model pass for a decoy in every figure that an attacker has used.

A decoy is a random shadow, whose rate has nothing to do with the model's. The true rate is never read, so unlike
Eq. 6 this move cannot write it into the weights.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, Key

from jaxcpi.attacks.attack import Seen
from jaxcpi.attacks.probes import probes
from jaxcpi.attacks.queries import Queries
from jaxcpi.attacks.toggle import answer_probes
from jaxcpi.attacks.views import ask
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.gradients import task_loss
from jaxcpi.models.mlp import Params

_FIRST_RATE = 5e-3
_BATCH = 128


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class DecoySettings:
    """The part of a fleet race's settings that shapes its program."""

    model: nn.Module
    access: str
    steps: int


class ProbeSet(NamedTuple):
    """How the simulated attacker sees a model."""

    terms: DecoySettings
    queries: tuple[Queries, ...]
    """One set for each secret."""

    def families(self, params: Params) -> Any:
        model, view = self.terms.model, probes if self.terms.access == "weights" else answer_probes
        return [view(Seen(ask(model, params, each.x), model, params), each) for each in self.queries]

    def figures(self, params: Params) -> Float[Array, " figures"]:
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(self.families(params))])


class DecoyTarget(NamedTuple):
    """All that the defender has learned from the attackers so far."""

    decoys: Float[Array, "shadows figures"]
    emphasis: Float[Array, " figures"]
    """How much each figure alone has told, over its variance."""
    readers: Float[Array, "attackers figures"]
    """Each attacker's linear estimate of the rate. Rows of attackers still to come are zero."""
    trade_off: float


class DecoyInfo(NamedTuple):
    mismatch: Float[Array, "2"]
    """How far the model is from its decoy, before and after."""


def mismatch(gap: Float[Array, " figures"], target: DecoyTarget) -> Float[Array, ""]:
    return target.emphasis @ gap**2 + ((target.readers @ gap) ** 2).sum()


def move_to_decoy(
    probe_set: ProbeSet, target: DecoyTarget, key: Key[Array, ""], params: Params, draw: Draw, rates: Array, data: Data
) -> tuple[Params, DecoyInfo]:
    """Minimize λ times the task's loss plus the mismatch with one decoy. A ``harden`` hook."""
    decoy_key, batch_key = jax.random.split(key)
    terms = probe_set.terms
    decoy = target.decoys[jax.random.randint(decoy_key, (), 0, len(target.decoys))]
    optimizer = optax.adam(optax.linear_schedule(_FIRST_RATE, 0, terms.steps), b1=0.7, b2=0.9)

    def loss(weights: Params, batch: Int[Array, " batch"]) -> tuple[Array, Array]:
        off = mismatch(probe_set.figures(weights) - decoy, target)
        task = task_loss(terms.model, weights, data.x[draw.index[batch]], draw.labels[batch])
        return target.trade_off * task + off, off

    def step(carry: tuple[Params, Any], batch: Array) -> tuple[tuple[Params, Any], Array]:
        gradient, off = jax.grad(loss, has_aux=True)(carry[0], batch)
        updates, moments = optimizer.update(gradient, carry[1])
        return (optax.apply_updates(carry[0], updates), moments), off

    batches = jax.random.randint(batch_key, (terms.steps, _BATCH), 0, len(draw.index))
    (params, _), off = jax.lax.scan(step, (params, optimizer.init(params)), batches)
    return params, DecoyInfo(jnp.stack([off[0], off[-1]]))
