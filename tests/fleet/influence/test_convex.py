import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

from jaxcpi.fleet.cpu.newton import newton
from jaxcpi.fleet.influence.convex import (
    TOLERANCE,
    WeightedRows,
    descend,
    fit,
    hessian_shape,
    influence_init,
    influence_step,
    inverse_hessian,
)

ROWS = 1500
fitted = jax.jit(fit, static_argnums=1)


@pytest.fixture(autouse=True)
def small_hessians(monkeypatch):
    """So that 8 inputs and 4 classes are a model too large for a whole one."""
    monkeypatch.setattr("jaxcpi.fleet.influence.convex._LARGEST_WHOLE", 30)


def table(inputs, classes):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(ROWS, inputs)) + generator.normal(size=(ROWS, 1))
    scores = x @ generator.normal(size=(inputs, max(classes, 1))) / inputs**0.5
    scores += generator.gumbel(size=scores.shape)
    labels = scores.argmax(axis=1) if classes else scores[:, 0]
    return np.column_stack([x, np.ones(ROWS)]).astype(np.float32), labels, generator.poisson(1, (3, ROWS))


def counted(x, labels, counts, classes):
    return WeightedRows(x, np.float32(counts), np.float32(np.eye(classes)[labels].T if classes > 2 else labels[None]))


def influence_steps(rows, start, inverse, quantity, steps):
    state = influence_init(start, inverse)
    return jax.lax.fori_loop(0, steps, lambda _, old: influence_step(old, rows, quantity), state).result


def exact(x, labels, counts, classes):
    model = LogisticRegression(solver="newton-cg", tol=1e-10) if classes else Ridge()
    model.fit(x[:, :-1].astype(float), labels, sample_weight=counts)
    return np.column_stack([np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_)])


@pytest.mark.parametrize(("inputs", "classes"), [(6, 2), (6, 4), (6, 0), (8, 4)])
def test_training_under_vmap_finds_what_scikit_learn_does(inputs, classes):
    x, labels, draws = table(inputs, classes)
    rows = jax.tree.map(lambda *each: np.stack(each), *(counted(x, labels, own, classes)[1:] for own in draws))
    found = jax.jit(jax.vmap(lambda *own: fit(WeightedRows(x, *own), not classes)[0]))(*rows)
    np.testing.assert_allclose(found.weights, [exact(x, labels, own, classes) for own in draws], atol=3e-3)
    assert (found.distance < TOLERANCE).all()


def test_the_first_step_is_equation_8():
    x, labels, (old, new, _) = table(6, 2)
    start = exact(x, labels, old, 2)
    probabilities = expit(x @ start[0])
    hessian = (x.T * old * probabilities * (1 - probabilities)) @ x + np.diag([1] * 6 + [0])
    step = -np.linalg.solve(hessian, (new - old) @ ((probabilities - labels)[:, None] * x))
    inverse = inverse_hessian(counted(x, labels, old, 2), jnp.float32(start), False)
    np.testing.assert_allclose(inverse[0], np.linalg.inv(hessian), atol=1e-6)
    found = influence_steps(counted(x, labels, new, 2), jnp.float32(start), inverse, False, 1)
    np.testing.assert_allclose(found.weights[0] - start[0], step, atol=1e-4)
    assert found.distance == pytest.approx((step @ hessian @ step) ** 0.5, rel=1e-3)


def test_newton_on_the_host_gives_the_optimum_and_its_inverse_hessian():
    x, labels, _ = table(6, 2)
    (found, inverse), once = newton(x, labels), np.ones(ROWS)
    np.testing.assert_allclose(found.weights, exact(x, labels, once, 2), atol=1e-4)
    np.testing.assert_allclose(inverse, inverse_hessian(counted(x, labels, once, 2), found.weights, False), atol=1e-5)


def test_newton_on_the_host_gives_up_where_there_is_no_optimum_in_reach():
    x, labels, _ = table(6, 2)
    assert newton(x, 0 * labels) is None
    assert newton(x * np.float32([1e6] * 6 + [1]), x[:, 0] > 0) is None


def test_one_step_takes_a_ridge_regression_most_of_the_way():
    x, labels, (old, new, _) = table(6, 0)
    reference, inverse = fitted(counted(x, labels, old, 0), True)
    truth = np.linalg.solve((x.T * new) @ x + np.diag([1] * 6 + [0]), x.T @ (new * labels))
    found = influence_steps(counted(x, labels, new, 0), reference.weights, inverse, True, 1)
    assert np.linalg.norm(found.weights - truth) < 0.15 * np.linalg.norm(reference.weights - truth)


@pytest.mark.parametrize(("approach", "inputs", "classes"), [(influence_steps, 6, 4), (descend, 8, 4)])
def test_steps_reach_a_fresh_draws_optimum_and_say_how_far_it_is(approach, inputs, classes):
    x, labels, (old, new, _) = table(inputs, classes)
    assert hessian_shape(classes, inputs + 1)[0] == (1 if approach is influence_steps else classes)
    reference, inverse = fitted(counted(x, labels, old, classes), False)
    run, truth = jax.jit(approach, static_argnums=3), exact(x, labels, new, classes)
    early, late = (run(counted(x, labels, new, classes), reference.weights, inverse, False, most) for most in (1, 12))
    assert early.distance > TOLERANCE > late.distance
    assert np.linalg.norm(late.weights - truth) < 0.01 * np.linalg.norm(reference.weights - truth)
