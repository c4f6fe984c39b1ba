"""How true approximated shadows are to trained ones."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key

from benchmarks.output import Row
from jaxcpi.data.dataset import Dataset
from jaxcpi.fleet.approximate import Approximation
from jaxcpi.fleet.draw import Data, Draw, draw_from_cells, draw_rows, take
from jaxcpi.fleet.gradients import logits_of
from jaxcpi.fleet.influence import Rows, influence
from jaxcpi.fleet.train import Job, train_model, visiting_order

_MODELS = 16


def rate_effect(probes: np.ndarray, rates: np.ndarray, true_probes: np.ndarray, true_rates: np.ndarray) -> Row:
    """Compare how the probes move with the rate, each in units of its spread among trained shadows."""
    spread = true_probes.std(axis=0) + 1e-9
    ours, truth = (np.polyfit(r, x, 1)[0] / spread for r, x in ((rates, probes), (true_rates, true_probes)))
    sizes = float(np.linalg.norm(ours)), float(np.linalg.norm(truth))
    return {"effect's cosine": float(ours @ truth) / (sizes[0] * sizes[1]), "effect's size": sizes[0] / sizes[1]}


def against_retraining(job: Job, key: Key[Array, ""], dataset: Dataset) -> Iterator[Row]:
    """The cosine between the predicted change of outputs and that from retraining with the same start and order."""
    table, order, way = len(dataset.y), visiting_order(job), Approximation()
    mutated = dataset.x.copy()
    mutated[:, dataset.secret_inputs(0)] = mutated[:, dataset.secret_inputs(0)[::-1]]
    data = Data(*(jnp.concatenate(pair) for pair in ((dataset.x, mutated), (dataset.y,) * 2, (dataset.cell,) * 2)))

    def rows(index: Array) -> Rows:
        return Rows(data.x[index], data.y[index])

    def cosines(key: Key[Array, ""], budget: int) -> Array:
        draw_key, fresh_key, train_key = jax.random.split(key, 3)
        index = draw_rows(draw_key, data, job.pool, jnp.array([0.5]), job.recipe.rows).index
        old = index[:budget]  # Outside the group, since a draw is sorted by cell.
        changes = jnp.stack([old, old + table, draw_from_cells(fresh_key, job.pool, jnp.ones(budget, int))])
        draws = jax.vmap(lambda new: take(data, index.at[:budget].set(new)))(changes)
        models = jax.vmap(lambda draw: train_model(train_key, data, Draw(*draw), order, job.recipe))(draws)
        start = jax.tree.map(lambda leaf: leaf[0], models)
        sample = rows(index[:: len(index) // way.curvature_rows])
        steps, _ = jax.vmap(lambda new: influence(start, sample, rows(old), rows(new), job.recipe, way.solver))(changes)
        real, predicted = (
            jax.vmap(lambda params: jax.nn.softmax(logits_of(job.recipe.model, params, data.x[:table:20]))[:, 1])(each)
            for each in (models, jax.tree.map(jnp.add, start, steps))
        )
        real, predicted = real[1:] - real[0], predicted[1:] - real[0]
        return (real * predicted).sum(axis=1) / jnp.linalg.norm(real, axis=1) / jnp.linalg.norm(predicted, axis=1)

    for budget in (250, 1000):
        found = jax.jit(jax.vmap(cosines, (0, None)), static_argnums=1)(jax.random.split(key, _MODELS), budget)
        paper, swap = np.mean(found, axis=0).tolist()
        yield {"δ": budget, "cosine, mutated": paper, "cosine, swapped": swap}
