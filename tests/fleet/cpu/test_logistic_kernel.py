import jax
import numpy as np
import pytest
from scipy.special import expit

from jaxcpi.fleet.cpu.kernel import KERNEL_OPTIONS, fits_product
from jaxcpi.fleet.cpu.logistic_kernel import BLOCK, MODELS, sweep, table_for_sweep

ROWS = 20 * BLOCK
pytestmark = pytest.mark.skipif(not fits_product(1, 1, 1), reason="this release of JAX gets no kernels")


def table(numbers, categories):
    generator = np.random.default_rng(0)
    parts = [np.eye(size)[generator.integers(size, size=ROWS)] for size in categories]
    parts.insert(1, generator.normal(size=(ROWS, numbers)))
    return np.column_stack([*parts, np.ones(ROWS)]).astype(np.float32), np.float32(generator.random(ROWS) < 0.3)


@pytest.mark.parametrize(
    ("numbers", "categories", "lookups"), [(7, (12, 3, 4, 2, 2, 12, 4), 3), (0, (2,), 1), (127, (300, 2), 2)]
)
def test_a_sweep_gives_the_gradients_of_the_plain_products(numbers, categories, lookups):
    (x, labels), generator = table(numbers, categories), np.random.default_rng(1)
    counts = generator.poisson(0.5, (ROWS, MODELS)).astype(np.float32)
    weights = generator.normal(0, 0.3, (MODELS, x.shape[1])).astype(np.float32)
    swept = table_for_sweep(x, labels)
    assert swept.rows.codes.shape == (ROWS, lookups)
    found = jax.jit(sweep, compiler_options=dict(KERNEL_OPTIONS))(swept, counts, weights)
    np.testing.assert_allclose(found, counts.T * (expit(weights.astype(float) @ x.T) - labels) @ x, atol=2e-3)


@pytest.mark.parametrize(("numbers", "categories"), [(5, ()), (128, (3,))])
def test_a_table_without_categories_or_with_many_numbers_gets_no_sweep(numbers, categories):
    assert table_for_sweep(*table(numbers, categories)) is None
