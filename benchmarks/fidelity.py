"""How true approximated shadows are to trained ones."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Key

from benchmarks.output import Row
from jaxcpi.data.dataset import Dataset
from jaxcpi.fleet.draw import Data, draw_from_cells, draw_rows, take
from jaxcpi.fleet.gradients import logits_of, task_loss
from jaxcpi.fleet.influence.approximate import Approximation
from jaxcpi.fleet.influence.step import Rows, Solver, influence
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.fleet.train import Job, train_model, visiting_order
from jaxcpi.models.mlp import Params, init_params

_MODELS = 16


def _through_training(key: Key[Array, ""], old: Rows, new: Rows, order: Array, recipe: Recipe) -> Params:
    """The derivative of the trained weights, in forward mode, as each row's loss gives way to its replacement's."""
    # Without a floor under Adam's square root, the derivatives of weights that seldom move drown all others.
    adam = optax.adam(recipe.learning_rate, eps_root=1e-8)

    def train(share: Array) -> Params:
        def loss(params: Params, places: Array) -> Array:
            before, after = (task_loss(recipe.model, params, x[places], labels[places]) for x, labels in (old, new))
            return before + share * (after - before)

        def step(state: Any, places: Array) -> tuple[Any, None]:
            updates, moments = adam.update(jax.grad(loss)(state[0], places), state[1])
            return (optax.apply_updates(state[0], updates), moments), None

        start = init_params(key, recipe.model, old.x)
        return jax.lax.scan(step, (start, adam.init(start)), order)[0][0]

    return jax.jvp(train, (0.0,), (1.0,))[1]


def against_retraining(job: Job, key: Key[Array, ""], dataset: Dataset) -> Iterator[Row]:
    """The cosine between the predicted change of outputs and that from retraining with the same start and order."""
    default, longer = Approximation(), replace(job.recipe, epochs=4 * job.recipe.epochs)
    wider = Approximation(curvature_rows=4096, solver=Solver(damping=0.003, most_steps=100))
    for name, recipe, way in (
        ("the default", job.recipe, default),
        ("4,096 rows, damping 0.003", job.recipe, wider),
        ("the same, trained 4 times as long", longer, wider),
        ("forward mode through training", job.recipe, None),
    ):
        paper, swap, cost = _try(job._replace(recipe=recipe), key, dataset, way)
        yield {"step": name, "cosine, mutated": paper, "cosine, swapped": swap, "cost, in trainings": cost}


def _try(job: Job, key: Key[Array, ""], dataset: Dataset, way: Approximation | None) -> tuple[float, float, float]:
    table, order, recipe, budget = len(dataset.y), visiting_order(job), job.recipe, Approximation.budget
    mutated = dataset.x.copy()
    mutated[:, dataset.secret_inputs(0)] = mutated[:, dataset.secret_inputs(0)[::-1]]
    data = Data(*(jnp.concatenate(pair) for pair in ((dataset.x, mutated), (dataset.y,) * 2, (dataset.cell,) * 2)))

    def rows(index: Array) -> Rows:
        return Rows(data.x[index], data.y[index])

    def draws(key: Key[Array, ""]) -> Array:
        """A draw, and the same with its first rows mutated or swapped. Those lie outside the group."""
        draw_key, fresh_key = jax.random.split(key)
        index = draw_rows(draw_key, data, job.pool, jnp.array([0.5]), recipe.rows).index
        fresh = draw_from_cells(fresh_key, job.pool, jnp.ones(budget, int))
        return jnp.stack([index, index.at[:budget].add(table), index.at[:budget].set(fresh)])

    def train(key: Key[Array, ""], indices: Array) -> Params:
        return jax.vmap(lambda index: train_model(key, data, take(data, index), order, recipe))(indices)

    def step(key: Key[Array, ""], indices: Array, models: Params) -> Params:
        index, start = indices[0], jax.tree.map(lambda leaf: leaf[0], models)

        def towards(new: Array) -> Params:
            if way is None:
                return _through_training(key, rows(index), rows(new), order, recipe)
            sample = rows(index[np.linspace(0, len(index) - 1, way.curvature_rows, dtype=int)])
            return influence(start, sample, rows(index[:budget]), rows(new[:budget]), recipe, way.solver)[0]

        return jax.tree.map(jnp.add, start, jax.vmap(towards)(indices[1:]))

    def answers(params: Params) -> Array:
        return jax.nn.softmax(logits_of(recipe.model, params, data.x[:table:20]))[:, 1]

    draw_keys, keys = jax.random.split(key, (2, _MODELS))
    indices = jax.vmap(draws)(draw_keys)
    training, models = _each_model(train, keys, indices)
    stepping, stepped = _each_model(step, keys, indices, models)
    real, predicted = (jax.vmap(jax.vmap(answers))(each) for each in (models, stepped))
    real, predicted = real[:, 1:] - real[:, :1], predicted - real[:, :1]
    paper, swap = optax.cosine_similarity(real, predicted).mean(axis=0).tolist()
    return paper, swap, stepping / training


def _each_model(function: Callable[..., Params], *arguments: Any) -> tuple[float, Params]:
    """CPU seconds for each model that is made, without compiling, and the models."""
    program = jax.jit(jax.vmap(function)).lower(*arguments).compile()
    began, made = time.process_time(), jax.block_until_ready(program(*arguments))
    return (time.process_time() - began) / math.prod(jax.tree.leaves(made)[0].shape[:2]), made
