"""Each defense that changes rows or updates does what defines it."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

from jaxcpi.data.band import choose_band
from jaxcpi.data.selection import equal_counts
from jaxcpi.data.strata import by_rate
from jaxcpi.defenses import dp_sgd
from jaxcpi.defenses.accountant import ORDERS, noise_multiplier, spent_epsilon
from jaxcpi.defenses.balance import rebalance
from jaxcpi.defenses.equalize import fold_constants, select_in_draw
from jaxcpi.defenses.noisy_label import flip_labels
from jaxcpi.defenses.resample import thin_group
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.fleet.gradients import dense_learner
from jaxcpi.fleet.recipe import Count, Recipe

ROWS = 4000
KEY = jax.random.key(0)


def table(inside, classes=2):
    """A draw that holds every row once, the last ``inside`` of them in the group."""
    index = np.arange(ROWS, dtype=np.int32)
    data = Data(np.zeros((ROWS, 1), np.float32), index % classes, (index >= ROWS - inside).astype(np.int32))
    return Draw(index, data.y), data


@pytest.mark.parametrize(("share", "classes"), [(0.0, 2), (0.1, 2), (0.4, 2), (0.3, 4)])
def test_noisy_label_flips_its_share_evenly_to_the_other_classes(share, classes):
    draw, data = table(1000, classes)
    flipped = jax.jit(flip_labels)(share, classes, KEY, draw, data)
    steps = np.bincount((np.asarray(flipped.labels) - draw.labels) % classes, minlength=classes) / ROWS
    np.testing.assert_allclose(steps, [1 - share] + [share / (classes - 1)] * (classes - 1), atol=0.02 * (share > 0))
    np.testing.assert_array_equal(flipped.index, draw.index)


@pytest.mark.parametrize("share", [0.0, 0.2, 0.8])
@pytest.mark.parametrize("inside", [0, 200, 2000, ROWS])
def test_resample_drops_its_share_of_the_group_and_nothing_else(share, inside):
    draw, data = table(inside)
    index, labels = map(np.asarray, jax.jit(thin_group)(share, np.array([False, True]), KEY, draw, data))
    distinct, rate = np.bincount(data.cell[np.unique(index)], minlength=2), inside / ROWS
    assert distinct[0] == ROWS - inside
    assert distinct[1] == pytest.approx(inside * (1 - share), abs=1)
    assert data.cell[index].mean() == pytest.approx(rate * (1 - share) / (1 - rate * share), abs=1e-3)
    np.testing.assert_array_equal(labels, data.y[index])


@pytest.mark.parametrize(
    ("inside", "pull", "wanted"),
    [(1200, 1.0, 1000), (1200, 0.5, 800), (3000, 0.0, 1500), (100, 1.0, 1000), (0, 1.0, 0)],
)
def test_balancing_moves_the_rate_and_repeats_rows_only_when_they_run_short(inside, pull, wanted):
    draw, data = table(inside)
    index = np.asarray(jax.jit(rebalance)(pull, np.array([0.5, 0.5]), Count(2000), KEY, draw, data).index)
    assert (len(index), data.cell[index].sum()) == (2000, wanted)
    assert len(np.unique(index)) == 2000 - wanted + min(wanted, inside)


@pytest.mark.parametrize(
    ("bands", "counts"),
    [([(0.3, 0.7)], [1200, 1200]), ([(0, 0.1)], [3600, 0]), ([(0.1, 0.3), (0.5, 0.6)], [1120, 160, 1400, 200])],
)
def test_equalize_keeps_what_every_rate_in_the_band_is_sure_to_have(bands, counts):
    groups = [SimpleNamespace(mix=by_rate("a", np.zeros(0), choose_band(0, band)).mix) for band in bands]
    assert equal_counts(groups, ROWS).tolist() == counts


@pytest.mark.parametrize("inside", [1200, 2000, 2800])
def test_equalize_takes_the_same_counts_at_every_rate_and_no_row_twice(inside):
    draw, data = table(inside)
    index = np.asarray(jax.jit(select_in_draw)([np.arange(1200)] * 2, KEY, draw, data).index)
    assert np.bincount(data.cell[np.unique(index)]).tolist() == [1200, 1200]


def test_inputs_that_never_varied_lose_their_weights_and_keep_their_effect():
    generator = np.random.default_rng(0)
    x = np.column_stack([generator.normal(size=8), np.ones(8), np.zeros(8)])
    kernel, bias = generator.normal(size=(3, 2)), generator.normal(size=2)
    params, draw = {"layer0": {"kernel": kernel, "bias": bias}}, Draw(np.arange(8), np.zeros(8))
    folded = jax.jit(fold_constants)(KEY, params, draw, None, Data(x, None, None))[0]["layer0"]
    assert not np.asarray(folded["kernel"])[1:].any()
    np.testing.assert_allclose(
        x @ np.asarray(folded["kernel"]) + np.asarray(folded["bias"]), x @ kernel + bias, atol=1e-5
    )


def test_dp_sgd_clips_each_row_and_not_the_batch():
    # At zero weights, a logistic model's gradient for a row is ±½(x, 1) for the two classes.
    x, labels, clip = np.array([[30.0, 0.0], [0.0, 0.1]], np.float32), np.array([1, 1]), 2.0
    rows = [np.outer([0.5, -0.5], [*row, 1]) for row in x]
    expected = np.mean([row * min(1, clip / np.linalg.norm(row)) for row in rows], axis=0)

    @jax.jit
    def update(x):
        learner = dense_learner()
        weights = learner.enter({"layer0": {"kernel": np.zeros((2, 2)), "bias": np.zeros(2)}})
        found = dp_sgd.noisy_gradient(clip, 0.0, KEY, lambda clip=None: learner.gradient(weights, x, labels, clip))
        return learner.leave(found)["layer0"]

    found = update(x)
    np.testing.assert_allclose(np.vstack([found["kernel"], found["bias"]]).T, expected, rtol=1e-5)


def reference_epsilon(noise, sampling, steps, delta, orders=None):
    accounting = pytest.importorskip("dp_accounting")
    event = accounting.PoissonSampledDpEvent(sampling, accounting.GaussianDpEvent(noise))
    return accounting.rdp.RdpAccountant(orders).compose(event, steps).get_epsilon(delta)


@pytest.mark.parametrize(("noise", "sampling", "steps"), [(0.8, 0.0032, 3125), (6.0, 0.016, 625), (20.0, 1.0, 10)])
def test_the_accountant_agrees_with_dp_accounting(noise, sampling, steps):
    expected = reference_epsilon(noise, sampling, steps, 1e-5, [order for order in ORDERS.tolist() if order < 600])
    assert spent_epsilon(noise, sampling, steps, 1e-5) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("epsilon", [0.1, 2.0])
def test_dp_sgd_adds_the_noise_that_spends_its_epsilon_and_each_model_its_own(epsilon):
    arena = SimpleNamespace(recipe=Recipe())
    defense, details = dp_sgd.build(KEY, arena, dp_sgd.Settings(epsilon=epsilon, clip=3.0))
    noise = jax.jit(jax.vmap(lambda key: defense.update(key, lambda clip: np.zeros(50_000))))(jax.random.split(KEY))
    assert np.std(noise) * 32 / 3.0 == pytest.approx(details["noise_multiplier"], rel=0.01)
    assert abs(np.corrcoef(noise)[0, 1]) < 0.02
    assert reference_epsilon(details["noise_multiplier"], 32 / 10_000, 3125, 1e-5) == pytest.approx(epsilon, rel=0.04)
    assert spent_epsilon(details["noise_multiplier"], 32 / 10_000, 3125, 1e-5) <= epsilon


def test_an_epsilon_out_of_reach_gets_a_message():
    with pytest.raises(InputError, match="No usable amount of noise"):
        noise_multiplier(1e-6, 0.01, 1000, 1e-5)
