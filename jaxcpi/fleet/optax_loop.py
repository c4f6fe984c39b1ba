"""The training loop for any Optax optimizer, and for networks with dropout or running statistics."""

from typing import Any

import jax
import optax
from jaxtyping import Array, Int, Key

from jaxcpi.fleet.cpu.lookups import take_rows
from jaxcpi.fleet.draw import Draw
from jaxcpi.fleet.gradients import clipped_mean, cross_entropy, logits_of
from jaxcpi.fleet.recipe import Defense, Recipe
from jaxcpi.models.adapted import Adapted
from jaxcpi.models.mlp import Params


def descend_with_optax(
    key: Key[Array, ""],
    params: Params,
    x: Array,
    draw: Draw,
    order: Int[Array, "steps batch"],
    recipe: Recipe,
    defense: Defense,
    pace: Any,
) -> Params:
    model: Any = recipe.model
    optimizer = recipe.optimizer or optax.adam(recipe.learning_rate)
    steps, factor = (len(order), 1) if pace is None else (pace.steps, pace.factor)

    def loss(params: Params, x: Array, labels: Array, key: Key[Array, ""]) -> tuple[Array, Any]:
        logits, state = model.train(params, x, key) if isinstance(model, Adapted) else (logits_of(model, params, x), {})
        return cross_entropy(logits, labels).mean(), state

    def step(number: Array, carry: tuple[Params, Any]) -> tuple[Params, Any]:
        (params, moments), places = carry, order[number]
        batch, labels = take_rows(x, take_rows(draw.index, places)), take_rows(draw.labels, places)
        noise_key, update_key = jax.random.split(jax.random.fold_in(key, number))
        grads, state = jax.grad(loss, has_aux=True)(params, batch, labels, noise_key)

        def gradient(clip: Any = None) -> Params:
            if clip is None:
                return grads
            rows = batch[:, None], labels[:, None], jax.random.split(noise_key, len(labels))
            return clipped_mean(jax.vmap(jax.grad(loss, has_aux=True), (None, 0, 0, 0))(params, *rows)[0], clip)

        used = grads if defense.update is None else defense.update(update_key, gradient)
        updates, moments = optimizer.update(optax.tree.add_scale(used, recipe.l2, params), moments, params)
        params = optax.apply_updates(params, optax.tree.scale(factor, updates))
        return model.with_state(params, state) if state else params, moments

    return jax.lax.fori_loop(0, steps, step, (params, optimizer.init(params)))[0]
