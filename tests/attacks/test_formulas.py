"""Each attack's arithmetic, against a source of its own."""

import math

import jax
import numpy as np
import pytest
from scipy.special import rel_entr
from sklearn.linear_model import Ridge, RidgeCV
from sklearn.preprocessing import scale

from jaxcpi.attacks import kl, ridge, threshold_test
from jaxcpi.attacks.attack import Attack
from jaxcpi.attacks.network import draw_batches
from jaxcpi.attacks.responsive import PAPER_WIDTH, effective_size, kernel_weights, responsive

KEY = jax.random.key(0)


def test_kernel_weights_are_equation_5():
    shadows, target = np.float32([[0, 0], [1, 0], [1, 2]]), np.float32([0, 1])
    kernels = [math.exp(-squared / (2 * 0.75)) for squared in (1, 2, 2)]
    np.testing.assert_allclose(
        kernel_weights(shadows, target, PAPER_WIDTH), np.divide(kernels, sum(kernels)), rtol=1e-5
    )


@pytest.mark.parametrize("size", [1e-3, 1e3])
def test_the_default_width_gives_the_effective_sample_size_at_any_scale(size):
    views = np.random.default_rng(0).normal(5 * size, size, (201, 30)).astype(np.float32)
    assert effective_size(jax.jit(kernel_weights)(views[1:], views[0])) == pytest.approx(50, rel=0.01)


def test_batches_follow_the_weights():
    weights = np.float32([0.7, 0, 0.2, 0.1, 0])
    drawn = np.bincount(np.ravel(draw_batches(KEY, 5, 500, weights)), minlength=5)
    np.testing.assert_allclose(drawn / drawn.sum(), weights, atol=0.012)
    assert drawn[1] == drawn[4] == 0


def test_reweighting_lets_a_linear_attack_follow_a_bend():
    generator = np.random.default_rng(0)
    x = generator.uniform(-1, 1, (300, 1)).astype(np.float32)
    plain = Attack(None, ridge.fit, ridge.score)
    shadows, victims = {"x": x[:200]}, {"x": x[200:]}

    def with_mean(key, views, rates, cuts, weights):
        return plain.fit(key, views, rates, cuts, weights), weights @ rates

    local = responsive(Attack(None, with_mean, lambda state, views: state[1] + plain.score(state[0], views)))
    rates = np.abs(x[:, 0])
    estimates = local.score(local.fit(KEY, shadows, rates[:200]), victims)
    assert np.corrcoef(estimates, rates[200:])[0, 1] > 0.98
    assert abs(np.corrcoef(plain.score(plain.fit(KEY, shadows, rates[:200]), victims), rates[200:])[0, 1]) < 0.4


@pytest.mark.parametrize("features", [10, 90])
def test_the_ridge_and_its_left_out_estimates_are_those_of_scikit_learn(features):
    generator = np.random.default_rng(0)
    x = generator.normal(3, 2, (60, features)).astype(np.float32)
    rates = (x[:, :10].sum(axis=1) + generator.normal(0, 3, 60)).astype(np.float32)
    ours, left_out = jax.jit(ridge.fit_ridge)(x, rates)
    theirs = RidgeCV(alphas=60 * ridge.PENALTIES.astype(float)).fit(scale(x.astype(float)), rates)
    np.testing.assert_allclose(ours(x) + rates.mean(), theirs.predict(scale(x.astype(float))), atol=0.02)
    without = Ridge(theirs.alpha_).fit(scale(x.astype(float))[1:], rates[1:]).predict(scale(x.astype(float))[:1])
    assert left_out[0] + rates.mean() == pytest.approx(without[0], abs=0.02)


def test_the_kl_score_is_the_difference_of_mean_divergences():
    probabilities = np.random.default_rng(0).dirichlet(np.ones(3), (7, 5)).astype(np.float32)
    rates = np.float32([0.1, 0.9, 0.1, 0.9, 0.9, 0.1])
    divergences = rel_entr(probabilities[:6], probabilities[6]).sum(axis=-1).mean(axis=-1)
    score = kl.score(kl.fit(KEY, probabilities[:6, :, 1:], rates), probabilities[6:, :, 1:])
    assert score[0] == pytest.approx(divergences[rates < 0.5].mean() - divergences[rates > 0.5].mean(), abs=1e-5)


def test_the_threshold_test_picks_the_set_where_shadows_differ():
    accuracies = np.float32([[0.9, 0.8], [0.9, 0.6]])
    np.testing.assert_allclose(threshold_test.fit(KEY, accuracies, np.float32([0.2, 0.7])), [-0.3, -0.7], rtol=1e-6)
