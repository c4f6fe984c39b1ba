"""Training the replica on the answers so far (lines 4 to 6 and 15 to 17 of MARICH's Algorithm 1).

The arrays are padded to the size of the query budget, and the label -1 marks padding. Their shapes never change, so
every round runs the same compiled program.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, Key

from jaxcpi.extraction.settings import Extraction
from jaxcpi.models.mlp import Params, has_plain_layers

_LBFGS_STEPS = 25
_BATCH = 32
_FEWEST_STEPS = 50


def losses(logits: Float[Array, "rows classes"], labels: Int[Array, " rows"]) -> Float[Array, " rows"]:
    """Each row's cross-entropy, and 0 for padding."""
    return -(jax.nn.one_hot(labels, logits.shape[-1]) * jax.nn.log_softmax(logits)).sum(-1)


def refit(
    key: Key[Array, ""],
    params: Params,
    x: Float[Array, "places ..."],
    labels: Int[Array, " places"],
    effort: Int[Array, ""],
    module: nn.Module,
    settings: Extraction,
) -> Params:
    """Continue training from ``params``, for ``effort`` times as many steps as in an ordinary round."""
    if has_plain_layers(module) and not module.hidden:
        return _fit_with_lbfgs(params, x, labels, effort * _LBFGS_STEPS, module, settings.l2)
    steps = effort * jnp.maximum(settings.epochs * (labels >= 0).sum() // _BATCH, _FEWEST_STEPS)
    return _fit_with_adam(key, params, x, labels, steps, module, settings.learning_rate)


def _fit_with_lbfgs(params: Params, x: Array, labels: Array, steps: Array, module: Any, l2: float) -> Params:
    """Logistic regression is convex, so L-BFGS finds its optimum with no learning rate to tune."""

    def objective(params: Params) -> Array:
        return losses(module.apply({"params": params}, x), labels).sum() + l2 / 2 * optax.tree.vdot(params, params)

    search = optax.scale_by_backtracking_linesearch(20, decrease_factor=0.5, increase_factor=4, store_grad=True)
    solver = optax.lbfgs(memory_size=6, linesearch=search)
    evaluate = optax.value_and_grad_from_state(objective)

    def step(_: Array, carry: tuple[Params, Any]) -> tuple[Params, Any]:
        params, state = carry
        value, grad = evaluate(params, state=state)
        updates, state = solver.update(grad, state, params, value=value, grad=grad, value_fn=objective)
        # At the optimum, the curvature estimate is a ratio of rounding errors.
        finite = jnp.isfinite(optax.tree.norm(updates))
        return optax.tree.where(finite, (optax.apply_updates(params, updates), state), carry)

    return jax.lax.fori_loop(0, steps, step, (params, solver.init(params)))[0]


def _fit_with_adam(
    key: Array, params: Params, x: Array, labels: Array, steps: Array, module: Any, rate: float
) -> Params:
    """Adam on random batches, with a short warm-up and then a linear decay of the learning rate."""
    filled, count = jnp.argsort(labels < 0), (labels >= 0).sum()
    adam = optax.scale_by_adam()

    def step(number: Array, carry: tuple[Params, Any]) -> tuple[Params, Any]:
        params, moments = carry
        batch = filled[jax.random.randint(jax.random.fold_in(key, number), (_BATCH,), 0, count)]
        grads = jax.grad(lambda params: losses(module.apply({"params": params}, x[batch]), labels[batch]).mean())(
            params
        )
        direction, moments = adam.update(grads, moments)
        size = rate * jnp.minimum((number + 1) / 10, 1 - number / steps)
        return optax.tree.add_scale(params, -size, direction), moments

    return jax.lax.fori_loop(0, steps, step, (params, adam.init(params)))[0]
