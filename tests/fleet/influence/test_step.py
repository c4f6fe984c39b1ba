import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from sklearn.linear_model import LogisticRegression

import jaxcpi
from jaxcpi.fleet.gradients import logits_of, task_loss
from jaxcpi.fleet.influence.solve import Status, solve
from jaxcpi.fleet.influence.step import Rows, Solver, curvature, influence
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.models.mlp import MLP, init_params, logistic

MODEL = MLP((4,))


@pytest.fixture(scope="module")
def point(data):
    rows = Rows(np.asarray(data.x)[:100], np.asarray(data.y)[:100])
    params = init_params(jax.random.key(0), MODEL, rows.x)
    flat, unravel = ravel_pytree(params)
    hessian = jax.jit(jax.hessian(lambda weights: task_loss(MODEL, unravel(weights), *rows)))(flat)
    vector = np.random.default_rng(0).normal(size=len(flat)).astype(np.float32)
    return rows, params, unravel, np.asarray(hessian, float), vector


def test_hvp_is_the_dense_hessian_times_the_vector(point):
    rows, params, unravel, hessian, vector = point
    product = jax.jit(lambda v: jaxcpi.hvp(lambda weights: task_loss(MODEL, weights, *rows), params, v))(
        unravel(vector)
    )
    np.testing.assert_allclose(ravel_pytree(product)[0], hessian @ vector, atol=1e-5)


@pytest.mark.parametrize("kind", ["exact", "gauss-newton"])
def test_the_solve_agrees_with_a_dense_one(point, kind):
    rows, params, unravel, matrix, vector = point
    if kind == "gauss-newton":
        jacobian = jax.jit(jax.jacobian(lambda w: logits_of(MODEL, unravel(w), rows.x)))(ravel_pytree(params)[0])
        probabilities = np.asarray(jax.nn.softmax(logits_of(MODEL, params, rows.x)))
        inner = np.einsum("rc,cd->rcd", probabilities, np.eye(2)) - np.einsum(
            "rc,rd->rcd", probabilities, probabilities
        )
        matrix = np.einsum("rcp,rcd,rdq->pq", jacobian, inner, jacobian, optimize=True) / len(rows.x)
    damping = 0.1 - min(np.linalg.eigvalsh(matrix)[0], 0)
    found, info = jax.jit(lambda b: solve(curvature(MODEL, params, rows, kind, damping), b, 1e-5))(unravel(vector))
    assert info.status == Status.SOLVED
    dense = np.linalg.solve(matrix + damping * np.eye(len(matrix)), vector)
    np.testing.assert_allclose(ravel_pytree(found)[0], dense, atol=2e-3)


def test_each_solve_under_vmap_reports_its_own_end():
    spread = np.geomspace(1, 1e4, 20)
    diagonals = np.float32([np.full(20, 2), spread, np.linspace(-2, 1, 20), np.full(20, np.nan), np.ones(20)])
    targets = np.ones_like(diagonals) * np.float32([1, 1, 1, 1, 0])[:, None]
    found, info = jax.jit(jax.vmap(lambda d, b: solve(lambda v: d * v, b, 1e-4, 3)))(diagonals, targets)
    failed = (Status.NOT_CONVERGED, Status.NEGATIVE_CURVATURE, Status.NEGATIVE_CURVATURE)
    assert info.status.tolist() == [Status.SOLVED, *failed, Status.SOLVED]
    assert info.steps.tolist()[:2] == [1, 3]
    np.testing.assert_allclose(found[np.array([0, 4])], [[0.5] * 20, [0] * 20])


def test_removing_rows_and_adding_others_add_up_to_replacing_them(point):
    rows, params, *_ = point
    old, new, none = (Rows(*(each[part] for each in rows)) for part in (slice(10), slice(10, 20), slice(0)))
    recipe, solver = Recipe(model=MODEL, rows=100), Solver(curvature="gauss-newton", damping=1, tolerance=1e-5)
    removed, added, replaced = (
        ravel_pytree(influence(params, rows, *change, recipe, solver)[0])[0]
        for change in ((old, none), (none, new), (old, new))
    )
    assert np.linalg.norm(removed) > 0
    assert np.linalg.norm(removed + added - replaced) < 1e-3 * np.linalg.norm(replaced)


@pytest.mark.parametrize("kind", ["exact", "gauss-newton"])
def test_the_influence_step_predicts_retraining_of_a_convex_model(data, kind):
    x, y, rows, l2 = np.asarray(data.x), np.asarray(data.y), 1500, 0.01

    def optimum(index):
        # With two outputs of ±w/2, the penalty on w is half as large.
        fit = LogisticRegression(C=2 / (l2 * rows), fit_intercept=False, tol=1e-10, max_iter=1000)
        weights = fit.fit(np.column_stack([x[index], np.ones(rows)]), y[index]).coef_.T * [-0.5, 0.5]
        return {"layer0": {"kernel": jnp.float32(weights[:-1]), "bias": jnp.float32(weights[-1])}}

    old, new = np.arange(40), np.arange(1500, 1540)
    before, after = optimum(np.arange(rows)), optimum(np.concatenate([new, np.arange(40, rows)]))
    recipe, solver = Recipe(model=logistic(), rows=rows, l2=l2), Solver(curvature=kind, damping=0, tolerance=1e-4)
    sets = [Rows(x[index], y[index]) for index in (np.arange(rows), old, new)]
    step, info = jax.jit(lambda params: influence(params, *sets, recipe, solver))(before)
    real = ravel_pytree(after)[0] - ravel_pytree(before)[0]
    assert info.status == Status.SOLVED
    assert np.linalg.norm(ravel_pytree(step)[0] - real) < 0.05 * np.linalg.norm(real)
