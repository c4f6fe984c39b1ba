"""The paper's attack model: a classifier with hidden layers of 32, 16 and 8 units (D-S²HARE, section 5.1)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, Key

from jaxcpi.attacks.attack import Cuts, Rates, Weights
from jaxcpi.attacks.features import Scaler, classes_of, fit_scaler, flatten
from jaxcpi.fleet.gradients import logits_of, task_loss
from jaxcpi.models.mlp import MLP, Params, init_params

HIDDEN = (32, 16, 8)
BATCH = 32


class Network(NamedTuple):
    scaler: Scaler
    params: Params

    @property
    def model(self) -> MLP:
        return MLP(HIDDEN, self.params[f"layer{len(HIDDEN)}"]["bias"].shape[-1])

    def logits(self, x: Float[Array, "models features"]) -> Float[Array, "models classes"]:
        return logits_of(self.model, self.params, self.scaler(x))


def init_network(key: Key[Array, ""], x: Float[Array, "models features"], classes: int) -> Network:
    return Network(fit_scaler(x), init_params(key, MLP(HIDDEN, classes), x))


def train_network(
    key: Key[Array, ""],
    network: Network,
    x: Float[Array, "models features"],
    classes: Int[Array, " models"],
    weights: Weights = None,
    steps: int = 1000,
    learning_rate: float = 1e-3,
) -> Network:
    """Minimize the weighted cross-entropy of Eq. 4, by drawing each batch's shadows in proportion to ``weights``."""

    def loss(params: Params, batch: Int[Array, " batch"]) -> Float[Array, ""]:
        return task_loss(network.model, params, network.scaler(x[batch]), classes[batch])

    batches = draw_batches(key, len(x), steps, weights)
    return network._replace(params=minimize(loss, network.params, batches, learning_rate))


def draw_batches(key: Key[Array, ""], models: int, steps: int, weights: Weights) -> Int[Array, "steps batch"]:
    uniform = jax.random.uniform(key, (steps, BATCH))
    if weights is None:
        return jnp.minimum((uniform * models).astype(int), models - 1)
    ends = jnp.cumsum(weights)
    return jnp.searchsorted(ends, (1 - uniform) * ends[-1])


def minimize(loss: Callable[[Params, Any], Array], params: Params, batches: Array, learning_rate: float) -> Params:
    """One step of Adam on each batch."""
    optimizer = optax.adam(learning_rate)

    def step(carry: tuple[Params, Any], batch: Array) -> tuple[tuple[Params, Any], None]:
        updates, moments = optimizer.update(jax.grad(loss)(carry[0], batch), carry[1])
        return (optax.apply_updates(carry[0], updates), moments), None

    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0]


@partial(jax.jit, static_argnames=("cuts", "steps"))
def fit(
    key: Key[Array, ""],
    views: Any,
    rates: Rates,
    cuts: Cuts = None,
    weights: Weights = None,
    *,
    steps: int = 1000,
    learning_rate: float = 1e-3,
) -> Network:
    init_key, train_key = jax.random.split(key)
    x, (classes, count) = flatten(views), classes_of(rates, cuts)
    return train_network(train_key, init_network(init_key, x, count), x, classes, weights, steps, learning_rate)


@jax.jit
def score(state: Network, views: Any) -> Float[Array, " models"]:
    return rank_logits(state.logits(flatten(views)))


def rank_logits(logits: Float[Array, "models classes"]) -> Float[Array, " models"]:
    """The log-odds of lying above a cut, averaged over the cuts."""
    odds = [
        jax.nn.logsumexp(logits[:, cut:], axis=1) - jax.nn.logsumexp(logits[:, :cut], axis=1)
        for cut in range(1, logits.shape[1])
    ]
    return jnp.mean(jnp.stack(odds), axis=0)
