import jax
import numpy as np
import pytest

from jaxcpi.fleet.draw import draw_rows
from jaxcpi.fleet.influence.perturb import Change, ColumnIndex, edit_cells, swap_rows

COLUMNS = ColumnIndex(np.array([0, 1, 2, *[3] * 8, 4, 4]), np.int32(4))
BUDGET = 90
edit, swap = jax.jit(edit_cells, static_argnums=5), jax.jit(swap_rows, static_argnums=5)


@pytest.fixture(scope="module")
def draw(data, pool):
    return jax.jit(draw_rows, static_argnums=4)(jax.random.key(0), data, pool, np.float32([0.4]), 500)


@pytest.mark.parametrize(
    ("moved", "shuffle", "wide"), [(0, True, False), (0, True, True), (70, False, False), (-25, False, True)]
)
def test_the_papers_operations_keep_the_budget_and_move_the_rate_as_planned(data, pool, draw, moved, shuffle, wide):
    old, new = edit(jax.random.key(1), data, pool, draw, Change(moved, shuffle, wide), BUDGET, COLUMNS)
    before, after = np.asarray(old.x), np.asarray(new.x)
    changed = np.array([(before != after)[:, COLUMNS.of_input == column].any(axis=1).sum() for column in range(5)])
    assert 0 < changed.sum() <= BUDGET
    assert changed[4] > 0 and (changed[:4] > 0).sum() == 2 * wide
    assert after[:, -1].sum() - before[:, -1].sum() == moved
    assert (after[:, 3:].sum(axis=1) == 2).all()
    assert (old.labels == new.labels).all()
    if shuffle:
        np.testing.assert_array_equal(np.sort(before, axis=0), np.sort(after, axis=0))


@pytest.mark.parametrize("moved", [-40, 0, 90])
def test_swapping_brings_in_real_rows_of_the_pool(data, pool, draw, moved):
    old, new = swap(jax.random.key(1), data, pool, draw, Change(moved, False, False), BUDGET)
    real = {(row.tobytes(), label) for row, label in zip(np.asarray(data.x)[:1500], data.y.tolist(), strict=False)}
    assert all(
        (row.tobytes(), label) in real for row, label in zip(np.asarray(new.x), new.labels.tolist(), strict=True)
    )
    assert new.x[:, -1].sum() - old.x[:, -1].sum() == moved
