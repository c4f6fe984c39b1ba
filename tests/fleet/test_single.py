"""One model by itself is the model that ``train_model`` gives, whichever program trains it."""

import jax
import numpy as np
import pytest

from jaxcpi.fleet import single
from jaxcpi.fleet.cpu.kernel import KERNEL_OPTIONS
from jaxcpi.fleet.draw import make_data, take
from jaxcpi.fleet.mesh import alone
from jaxcpi.fleet.recipe import NO_DEFENSE, Recipe
from jaxcpi.fleet.train import batches, train_model
from jaxcpi.models.mlp import MLP

KEY, RECIPE = jax.random.key(3), Recipe(model=MLP(hidden=(8, 4), classes=2), rows=100, epochs=2)
X = np.random.default_rng(0).normal(size=(300, 5))


def trained(train, x, rows):
    data = make_data(x, X[:, 0] > 0, X[:, 1] > 0)
    return train(KEY, data, take(data, np.int32(rows)), batches(KEY, len(rows), RECIPE), RECIPE, NO_DEFENSE)


@pytest.mark.parametrize("size", [20, 77, 300, 400])
def test_it_is_the_same_model_at_any_size(size):
    rows = np.random.default_rng(size).integers(300, size=size)
    found, wanted = (trained(train, X, rows) for train in (single.train_single, alone(train_model)))
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, atol=1e-5), found, wanted)


def test_no_row_outside_the_training_set_is_read():
    rows, spoiled = np.arange(1, 78), X.copy()
    spoiled[np.setdiff1d(np.arange(300), rows)] = np.nan
    jax.tree.map(np.testing.assert_array_equal, *(trained(single.train_single, x, rows) for x in (X, spoiled)))


@pytest.mark.skipif(not single.shares_program(RECIPE, X.shape), reason="needs a CPU kernel")
def test_training_sets_of_one_table_share_a_program():
    trained(single.train_single, X, np.arange(64))
    before = alone(single._in_kernel, KERNEL_OPTIONS)._cache_size()
    trained(single.train_single, X, np.arange(251))
    assert alone(single._in_kernel, KERNEL_OPTIONS)._cache_size() == before > 0
