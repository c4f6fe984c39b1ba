"""Each sampler on a case small enough to work out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcpi.extraction import samplers
from jaxcpi.extraction.samplers import SAMPLERS, Situation
from jaxcpi.extraction.settings import Extraction

KEY = jax.random.key(0)
# With the logarithm as the replica, a row is its own probabilities.
POOL = np.array(
    [
        [0.90, 0.05, 0.05],  # entropy 0.39, margin 0.85
        [0.49, 0.49, 0.02],  # entropy 0.78, margin 0.00
        [0.50, 0.25, 0.25],  # entropy 1.04, margin 0.25
        [0.44, 0.40, 0.16],  # entropy 1.02, margin 0.04
        [0.10, 0.10, 0.80],  # entropy 0.64, margin 0.70
        [0.34, 0.33, 0.33],  # first by entropy and confidence, but asked already
    ],
    np.float32,
)


def situation(pool=POOL, asked=(5,), labels=(0,), count=3, width=None, logits=jnp.log, **settings):
    pool = np.asarray(pool, np.float32)
    unasked = ~np.isin(np.arange(len(pool)), asked)
    # The last place is empty, and holds a row that would change the result if it were used.
    x, labels = pool[[*asked, 4]], np.array([*labels, -1])
    arrays = map(jnp.asarray, (pool, unasked, x, labels, count))
    return Situation(logits, *arrays, width or count, Extraction(**settings))


def picks(sampler, now, key=KEY):
    return jax.jit(lambda key: sampler(key, now))(key)[: int(now.count)].tolist()


def binary(x):
    return jnp.stack([x[:, 0], jnp.zeros(len(x))], axis=1)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("entropy", [2, 3, 1]),
        ("margin", [1, 3, 2]),
        ("least-confidence", [3, 1, 2]),
        # Squared distances to row 5: 0.470, 0.144, 0.038, 0.044, 0.331. Row 0 goes first, and is 1.205 from row 4,
        # which keeps its 0.331. Row 1 is then farther than 0.144 from both.
        ("k-center", [0, 4, 1]),
    ],
)
def test_baselines_pick_the_rows_worked_out_by_hand(name, expected):
    assert picks(SAMPLERS[name], situation()) == expected


def test_k_center_passes_over_the_neighbor_of_a_row_that_it_just_picked():
    pool = [[0.99, 0.01], [0.98, 0.02], [0.5, 0.5], [0.3, 0.7], [0.6, 0.4], [0.1, 0.9]]
    # From 0.1, the farthest is 0.99. Then 0.5 is 0.4 from its nearest, 0.6 is 0.39, and 0.98 only 0.01.
    assert picks(samplers.k_center, situation(pool, count=2)) == [0, 2]


def test_random_gives_every_unasked_row_the_same_chance():
    now = situation(count=2)
    drawn = jax.jit(jax.vmap(lambda key: samplers.random(key, now)))(jax.random.split(KEY, 4000))
    np.testing.assert_allclose(np.bincount(np.ravel(drawn), minlength=6) / 4000, [0.4] * 5 + [0], atol=0.03)


def test_k_means_finds_the_means_of_two_clumps_and_ignores_other_rows():
    points = jnp.array([[0.0], [1.0], [2.0], [10.0], [12.0], [500.0]])
    centers = jax.jit(jax.vmap(lambda key: samplers.k_means(key, points, points[:, 0] < 100, 2)))(
        jax.random.split(KEY, 8)
    )
    np.testing.assert_allclose(np.sort(centers[..., 0]), [[1, 11]] * 8)


def test_entropy_gradient_sampling_takes_each_centers_nearest_rows_in_turn():
    # For logits (z, 0), dH/dz = -z·p·(1 - p): 0.210, 0.197, 0.224, -0.025, -0.074 and -0.118. The centers are 0.210
    # and -0.072. Summed distances would start with rows 3 and 1, which lie between the two.
    x = jnp.array([[-2.0], [-1.0], [-1.5], [0.1], [0.3], [0.5]])
    order = jax.jit(lambda: samplers.by_entropy_gradient(KEY, binary, x, jnp.ones(6, bool)))().tolist()
    assert set(order[:2]) == {0, 4} and set(order[2:4]) in ({1, 5}, {2, 5})


def test_loss_sampling_takes_the_rows_nearest_each_of_the_worst_fitted_answers_in_turn():
    # Of the answers at -4, 1 and 3, the last two are wrong, and 3 more so: a positive z stands for class 0.
    now = situation([[-4], [1], [3], [0], [-50]], asked=(0, 1, 2), labels=(1, 1, 1), logits=binary)
    x = jnp.array([[-4.0], [2.5], [0.0], [2.0], [5.0]])
    order = jax.jit(lambda: samplers.by_loss(now, x, jnp.array([True, True, True, False, True])))()
    assert order.tolist() == [1, 2, 4, 0, 3]


@pytest.mark.parametrize("width", [2, 3])
def test_marich_narrows_by_entropy_then_gradient_then_loss(width):
    # Entropy keeps the six rows nearest 0, which are those of the gradient test. Gradients keep two of each cluster,
    # and drop 0.1. The worst answers, at 8 and 6, then pull toward 0.5 and 0.3, though 7 is nearer to them.
    pool = [[-2], [-1], [-1.5], [0.1], [0.3], [0.5], [7], [-9], [6], [8]]
    now = situation(pool, (8, 9), (1, 1), 2, width, binary, gradient_ratio=2 / 3, loss_ratio=0.5)
    assert picks(samplers.marich, now) == [5, 4]
    # Answers at -9 and 8 pull opposite ways, and each gets its row.
    now = situation(pool, (7, 9), (0, 1), 2, width, binary, gradient_ratio=2 / 3, loss_ratio=0.5)
    assert picks(samplers.marich, now) == [0, 5]


@pytest.mark.parametrize("name", SAMPLERS)
def test_even_a_diverged_replica_gets_exactly_the_rows_that_are_left(name):
    now = situation(asked=(0, 2, 5), labels=(0, 1, 2), logits=lambda x: x * jnp.nan)
    assert sorted(picks(SAMPLERS[name], now)) == [1, 3, 4]


def test_rounds_grow_and_spend_exactly_what_they_are_given():
    assert Extraction(rounds=3, growth=2).round_sizes(70) == [10, 20, 40]
    for queries in (0, 1, 13, 14, 1320):
        sizes = Extraction().round_sizes(queries)
        assert sum(sizes) == queries and all(sizes)
