"""Input that JAX would clamp or cast without a word."""

import jax
import numpy as np
import pytest

from jaxcpi import InputError, train_fleet
from jaxcpi.fleet.draw import make_data
from jaxcpi.fleet.recipe import Recipe


@pytest.mark.parametrize(
    ("rates", "words"),
    [([30, 70], "from 0 to 1"), ([-0.1], "from 0 to 1"), ([np.nan], "finite"), ([], "each model"), (0.5, "a list")],
)
def test_rates_must_be_shares(data, pool, rates, words):
    with pytest.raises(InputError, match=words):
        train_fleet(jax.random.key(0), data, pool, rates, Recipe())


@pytest.mark.parametrize("shift", [-1, 1])
def test_labels_must_be_among_the_models_classes(data, pool, shift):
    with pytest.raises(InputError, match="has 2 classes"):
        train_fleet(jax.random.key(0), data._replace(y=data.y + shift), pool, [0.5], Recipe())


@pytest.mark.parametrize(("y", "words"), [([0, 1], "same rows"), ([0, 0.5, 1], "quantity=True")])
def test_each_row_needs_a_class(y, words):
    with pytest.raises(InputError, match=words):
        make_data(np.zeros((3, 2)), y, [0, 1, 0])
