"""The closed form against scikit-learn's fits, dense algebra in float64, and its own conjugate gradients."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from jaxcpi.attacks import closed_form
from jaxcpi.attacks.closed_form import Regression, Tilt, compiled_separation

ROWS, RATE = 6_000, 0.5


def problem(family):
    generator = np.random.default_rng(0)
    x, inside = generator.normal(size=(ROWS, 3)), generator.random(ROWS) < 0.3
    score = x[:, 0] + inside * (x[:, 1] + 0.5) + generator.logistic(size=ROWS)
    y = {"ridge": score, "logistic": score > 0, "multiclass": np.digitize(score, (-1, 1))}[family]
    shares = np.where(inside, RATE / inside.sum(), (1 - RATE) / (~inside).sum())
    return x, y, inside, shares


def targets_of(y, family):
    return (np.eye(3)[y].T if family == "multiclass" else y[None]).astype(float)


def solved(family, wide=False, compiled=compiled_separation):
    x, y, inside, shares = problem(family)
    targets, signs = targets_of(y, family), np.random.default_rng(1).choice([-1.0, 1.0], (16, ROWS))
    regression = Regression(np.vstack([x.T, np.ones(ROWS)]), targets, 1 / ROWS)
    tilt = Tilt(shares, np.where(inside, 1 / RATE, -1 / (1 - RATE)))
    start = np.zeros((len(targets), 4), np.float32)
    return jax.device_get(compiled(family, wide)(regression, tilt, start, signs))


def fitted(family, x, y, shares):
    model = Ridge() if family == "ridge" else LogisticRegression(solver="newton-cholesky", tol=1e-10)
    model.fit(x, y, sample_weight=ROWS * shares)
    return model, np.column_stack([np.atleast_2d(model.coef_), np.atleast_1d(model.intercept_)])


@pytest.mark.parametrize("family", ["logistic", "multiclass", "ridge"])
def test_it_is_hotellings_statistic_of_the_gradients_at_scikit_learns_optimum(family):
    x, y, inside, shares = problem(family)
    found, weights = solved(family)
    model, expected = fitted(family, x, y, shares)
    assert found.solved and weights[:, :-1] == pytest.approx(expected[:, :-1], abs=0.01)
    answers = model.predict(x)[None] if family == "ridge" else model.predict_proba(x).T[-len(expected) :]
    gradients = np.einsum("kn,ni->nki", answers - targets_of(y, family), np.c_[x, np.ones(ROWS)]).reshape(ROWS, -1)
    gap = gradients[inside].mean(axis=0) - gradients[~inside].mean(axis=0)
    first, second = np.cov(gradients[inside].T), np.cov(gradients[~inside].T)
    inverse = np.linalg.pinv(RATE * first + (1 - RATE) * second, rcond=1e-8)
    assert found.squared == pytest.approx(gap @ inverse @ gap, rel=0.02)
    assert found.chance_mean == pytest.approx(
        np.trace(inverse @ (first / inside.sum() + second / (~inside).sum())), rel=0.5
    )

    # The attacker's score rises with the rate, by exactly that statistic for each unit.
    higher = shares * np.where(inside, (RATE + 0.01) / RATE, (0.99 - RATE) / (1 - RATE))
    rise = np.vdot(found.direction, fitted(family, x, y, higher)[1] - expected) / 0.01
    assert rise == pytest.approx(found.squared, rel=0.05)


@pytest.mark.parametrize("family", ["multiclass", pytest.param("logistic", marks=pytest.mark.slow)])
def test_conjugate_gradients_agree_with_the_dense_solves(family):
    dense, wide = solved(family)[0], solved(family, wide=True)[0]
    assert wide.solved
    assert [float(each) for each in wide[:5]] == pytest.approx([float(each) for each in dense[:5]], rel=0.03)


@pytest.mark.parametrize(
    ("family", "wide"), [("multiclass", False), pytest.param("logistic", True, marks=pytest.mark.slow)]
)
def test_a_long_table_gives_the_same_in_blocks(family, wide, monkeypatch):
    whole = solved(family, wide)[0]
    monkeypatch.setattr(closed_form, "_MANY_ROWS", ROWS - 1)
    in_blocks = solved(family, wide, compiled_separation.__wrapped__)[0]
    assert in_blocks.solved
    assert [float(each) for each in in_blocks[:5]] == pytest.approx([float(each) for each in whole[:5]], rel=2e-3)
    np.testing.assert_allclose(in_blocks.direction, whole.direction, atol=2e-3 * np.abs(whole.direction).max())
