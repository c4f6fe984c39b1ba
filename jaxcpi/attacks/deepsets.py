"""A network that reads each layer as a set of neurons or channels (Ganju et al. 2018; Stock et al., section 5.1)."""

from functools import partial
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int, Key

from jaxcpi.attacks.attack import Attack, Cuts, Rates, Seen, Weights
from jaxcpi.attacks.features import classes_of
from jaxcpi.attacks.layers import Layer, feeds, layers_of
from jaxcpi.attacks.network import draw_batches, minimize, rank_logits
from jaxcpi.attacks.queries import Queries
from jaxcpi.fleet.gradients import cross_entropy
from jaxcpi.models.mlp import Params

_WIDTH = 32
_EMBEDDING = 8
_LARGEST_WINDOW = 25


class DeepSets(nn.Module):
    """φ embeds every unit, each layer's embeddings are averaged, and ρ classifies the averages.

    A later unit is described by its weights applied to the embeddings of the units below, not by the weights in their
    stored order. So reordering any layer's units changes nothing.
    """

    classes: int = 2

    @nn.compact
    def __call__(self, layers: list[Layer]) -> Float[Array, "models classes"]:
        pooled, below = [], None
        for depth, (kernel, bias) in enumerate(layers):
            models, places, inputs, outputs = kernel.shape
            if below is not None and feeds(layers[depth - 1], layers[depth]):
                if places > _LARGEST_WINDOW:
                    kernel = kernel.sum(axis=1, keepdims=True) / places**0.5
                context = jnp.einsum("mpio,mie->mope", kernel, below).reshape(models, outputs, -1) / inputs**0.5
                summary = jnp.stack([kernel.mean(axis=(1, 2)), jnp.abs(kernel).mean(axis=(1, 2))], axis=-1)
                units = jnp.concatenate([context, summary], axis=-1)
            else:
                units = kernel.reshape(models, -1, outputs).mT
            hidden = nn.relu(nn.Dense(_WIDTH)(jnp.concatenate([units, bias[..., None]], axis=-1)))
            below = nn.Dense(_EMBEDDING)(hidden)
            pooled.append(hidden.mean(axis=1) if depth < len(layers) - 1 else hidden.reshape(models, -1))
        return nn.Dense(self.classes, name="out")(nn.relu(nn.Dense(_WIDTH)(jnp.concatenate(pooled, axis=-1))))


class Adversary(NamedTuple):
    gains: list[Layer]
    """One factor for each kernel and bias, which brings it to unit size."""
    params: Params

    def logits(self, views: list[Layer]) -> Float[Array, "models classes"]:
        model = DeepSets(self.params["out"]["bias"].shape[-1])
        return model.apply({"params": self.params}, jax.tree.map(jnp.multiply, views, self.gains))  # type: ignore[return-value]

    def judge(self, params: Params) -> Float[Array, " classes"]:
        """The logits for one model's weights."""
        return self.logits(jax.tree.map(lambda leaf: leaf[None], layers_of(params)))[0]


def layers(seen: Seen, queries: Queries) -> list[Layer]:
    return layers_of(seen.params)


@partial(jax.jit, static_argnames=("count", "steps"))
def train_adversary(
    key: Key[Array, ""],
    views: list[Layer],
    classes: Int[Array, " models"],
    count: int,
    weights: Weights = None,
    steps: int = 1000,
) -> Adversary:
    """Train on shadows that belong to ``count`` classes."""
    init_key, batch_key = jax.random.split(key)
    gains = jax.tree.map(lambda leaf: 1 / jnp.sqrt((leaf**2).mean() + 1e-12), views)

    def loss(params: Params, batch: Int[Array, " batch"]) -> Float[Array, ""]:
        logits = Adversary(gains, params).logits(jax.tree.map(lambda leaf: leaf[batch], views))
        return cross_entropy(logits, classes[batch]).mean() + 1e-3 * optax.tree.norm(params, squared=True)

    params = _start(init_key, jax.eval_shape(DeepSets(count).init, init_key, views)["params"])
    return Adversary(gains, minimize(loss, params, draw_batches(batch_key, len(classes), steps, weights), 3e-3))


def _start(key: Key[Array, ""], shapes: Params) -> Params:
    """LeCun's variance from a single draw. Flax makes one for each layer, and each is a loop for XLA to compile."""
    zeros, restore = ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))
    noise = restore(jax.random.uniform(key, zeros.shape, minval=-1))
    return jax.tree.map(lambda leaf: leaf * (3 / len(leaf)) ** 0.5 * (leaf.ndim > 1), noise)


def fit(key: Key[Array, ""], views: list[Layer], rates: Rates, cuts: Cuts = None, weights: Weights = None) -> Adversary:
    return train_adversary(key, views, *classes_of(rates, cuts), weights)


@jax.jit
def score(state: Adversary, views: list[Layer]) -> Float[Array, " models"]:
    return rank_logits(state.logits(views))


ATTACK = Attack(layers, fit, score)
