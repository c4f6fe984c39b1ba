import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

from jaxcpi.defenses.unlearn import Settings, unlearn, unlearn_init, unlearn_step
from jaxcpi.errors import InputError


def test_against_a_linear_adversary_one_step_is_the_nearest_point_that_it_cannot_tell():
    rng = np.random.default_rng(0)
    matrix, start = rng.normal(size=(4, 9)), rng.normal(size=9)
    model, info = unlearn({"w": jnp.asarray(start)}, lambda params: matrix @ params["w"], Settings())
    centered = matrix - matrix.mean(axis=0)
    np.testing.assert_allclose(model["w"], start - np.linalg.pinv(centered, 1e-9) @ centered @ start, atol=1e-3)
    assert (info.rounds, info.rejected) == (1, 0)


def test_a_step_that_overshoots_is_thrown_away_and_halves_the_learning_rate():
    def judge(weight):
        return jnp.array([0, weight])

    step = jax.jit(lambda state: unlearn_step(state, judge))
    state, info = step(unlearn_init(jnp.float32(1), judge, 3.0))
    assert (state.model, state.learning_rate, info.rejected) == (1, 1.5, 1)
    state, info = step(state)
    assert (state.model, state.learning_rate, info.rejected) == (pytest.approx(-0.5, abs=1e-4), 1.5, 0)
    assert info.adversarial_utility == pytest.approx(softmax([0, 0.5])[1] - 0.5, abs=1e-4)


@pytest.mark.parametrize("classes", [2, 4])
def test_a_whole_fleet_ends_at_an_even_output_however_sure_the_adversary_was(classes):
    rng = np.random.default_rng(1)
    first, second, fleet = rng.normal(size=(16, 30)) / 5, 30 * rng.normal(size=(classes, 16)), rng.normal(size=(24, 30))
    assert (softmax(np.tanh(fleet @ first.T) @ second.T, axis=1).astype("float32") == 1).any()
    settings = Settings(learning_rate=0.25, rounds=200)
    models, _ = jax.jit(jax.vmap(lambda w: unlearn(w, lambda w: second @ jnp.tanh(first @ w), settings)))(fleet)
    np.testing.assert_allclose(softmax(np.tanh(models @ first.T) @ second.T, axis=1), 1 / classes, atol=0.0101)


def test_an_adversary_that_cannot_be_moved_ends_the_loop_and_leaves_the_model():
    model, info = unlearn(jnp.ones(3), lambda w: jnp.array([0.0, 5.0]) + 0 * w.sum(), Settings(rounds=7))
    assert (info.rounds, info.rejected, model.tolist()) == (7, 7, [1, 1, 1])
    assert info.adversarial_utility > 0.49


@pytest.mark.parametrize("bad", [{"adversaries": 0}, {"rounds": 0}, {"tolerance": 0}, {"learning_rate": -1}])
def test_impossible_settings_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Settings(**bad)
