"""Copy the model from its answers, then read the copy's weights."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxcpi.attacks import ridge
from jaxcpi.attacks.attack import Attack, Seen
from jaxcpi.attacks.probes import weight_probes
from jaxcpi.attacks.queries import Queries, log_probabilities
from jaxcpi.fleet.gradients import logits_of
from jaxcpi.models.mlp import MLP, Params, init_params

_HIDDEN, _STEPS, _BATCH, _LEARNING_RATE = 16, 100, 64, 0.02
_MOST_CLASSES = 10


def copy(seen: Seen, queries: Queries) -> tuple[MLP, Params]:
    """A small network fitted to the log-odds of each class against the first, on every variant of the queries.

    All copies start alike and meet the queries in one order, so that they differ only where their targets do.
    """
    logs = log_probabilities(seen.answers.reshape(-1, seen.answers.shape[-1]))
    odds = (logs[:, 1:] - logs[:, :1])[:, :_MOST_CLASSES]
    x, center, spread = queries.x.reshape(len(odds), -1), odds.mean(axis=0), odds.std() + 1e-6
    model, adam = MLP(hidden=(_HIDDEN,), classes=odds.shape[1]), optax.adam(_rate)
    order = jnp.asarray(np.resize(np.random.default_rng(0).permutation(len(x)), (_STEPS, _BATCH)))

    def step(carry: tuple[Params, Any], batch: Array) -> tuple[tuple[Params, Any], None]:
        params, moments = carry
        wanted = (odds[batch] - center) / spread
        grads = jax.grad(lambda params: jnp.square(logits_of(model, params, x[batch]) - wanted).mean())(params)
        updates, moments = adam.update(grads, moments)
        return (optax.apply_updates(params, updates), moments), None

    params = init_params(jax.random.key(0), model, x)
    (params, _), _ = jax.lax.scan(step, (params, adam.init(params)), order)
    last = params["layer1"]
    return model, params | {"layer1": {"kernel": last["kernel"] * spread, "bias": last["bias"] * spread + center}}


def _rate(step: Any) -> Any:
    return _LEARNING_RATE * (1 - step / _STEPS)


def copied_weights(seen: Seen, queries: Queries) -> dict[str, Array]:
    return weight_probes(Seen(seen.answers, *copy(seen, queries)), queries)


ATTACK = Attack(copied_weights, ridge.fit, ridge.score)
