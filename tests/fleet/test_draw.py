import jax
import numpy as np
import pytest

from jaxcpi.data.band import choose_band
from jaxcpi.fleet.draw import draw_rows, level_repeats, make_data, make_pool


def draws(data, pool, rates, rows=1000, models=200):
    keys = jax.random.split(jax.random.key(0), models)
    many = jax.jit(jax.vmap(draw_rows, (0, None, None, None, None)), static_argnums=4)
    return np.asarray(many(keys, data, pool, np.float32(rates), rows).index)


def repeats(index):
    """The chance that two rows of one model are the same."""
    counts = [np.bincount(rows) for rows in index]
    return np.mean([(count * (count - 1)).sum() for count in counts]) / (index.shape[1] * (index.shape[1] - 1))


@pytest.mark.parametrize("rate", [0, 0.013, 0.5, 0.777, 1])
def test_a_draw_has_its_rate_and_stays_in_its_pool(data, pool, rate):
    index = draws(data, pool, [rate])
    assert (np.asarray(data.cell)[index].sum(axis=1) == round(1000 * rate)).all()
    assert index.max() < 1500


def test_every_row_of_a_group_is_equally_likely(data, pool):
    from scipy.stats import chisquare

    counts = np.bincount(draws(data, pool, [1]).ravel(), minlength=1500)[np.asarray(data.cell)[:1500] == 1]
    assert chisquare(counts).pvalue > 0.01


def test_several_secrets_are_drawn_independently():
    data = make_data(np.zeros((400, 1)), np.zeros(400), np.arange(400) % 4)
    (index,) = draws(data, make_pool(data, np.arange(400), secrets=2), [0.2, 0.7], models=1)
    assert np.bincount(index % 4).tolist() == [240, 60, 560, 140]


def test_a_bootstrap_doubles_the_repeats(data, pool):
    resampled = make_pool(data, np.arange(1500), bootstrap=True)
    assert repeats(draws(data, resampled, [0.5])) == pytest.approx(2 * repeats(draws(data, pool, [0.5])), rel=0.03)


@pytest.mark.parametrize("bootstrap", [False, True])
def test_leveled_rows_repeat_equally_often_at_every_rate(bootstrap):
    data = make_data(np.zeros((3000, 1)), np.zeros(3000), np.arange(3000) < 30)
    plain = make_pool(data, np.arange(3000), bootstrap=bootstrap)
    leveled = level_repeats(plain, [choose_band(0.01)])
    worst = (1 + bootstrap) * (0.1**2 / 30 + 0.9**2 / 2970)
    assert repeats(draws(data, plain, [0.01])) < 0.6 * worst
    for rate in (0.01, 0.05, 0.1):
        assert repeats(draws(data, leveled, [rate])) == pytest.approx(worst, rel=0.04)
