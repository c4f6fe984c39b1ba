import numpy as np
import pytest

from jaxcpi.fleet.draw import make_data, make_pool


@pytest.fixture(scope="package")
def data():
    """Three numbers, a category of eight values, and the secret's two inputs last."""
    generator = np.random.default_rng(0)
    inside = generator.random(2000) < 0.4
    numbers = generator.normal(size=(2000, 3))
    x = np.column_stack([numbers, np.eye(8)[generator.integers(8, size=2000)], ~inside, inside])
    return make_data(x, numbers[:, 0] + inside * numbers[:, 1] > generator.logistic(size=2000), inside)


@pytest.fixture(scope="package")
def pool(data):
    return make_pool(data, np.arange(1500))
