import os
import platform

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcpi.fleet import fleet
from jaxcpi.fleet.brief import brief_pace, full_pace
from jaxcpi.fleet.cpu.kernel import KERNEL_OPTIONS, fits_kernel, fits_lookups, in_kernel, tile_products
from jaxcpi.fleet.cpu.lookups import code_rows
from jaxcpi.fleet.draw import make_data, make_pool
from jaxcpi.fleet.mesh import default_mesh, join
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.fleet.train import Job, make_members, train_members, visiting_order
from jaxcpi.models.mlp import MLP


@pytest.mark.parametrize(
    ("hidden", "classes", "batch", "columns", "coded"),
    [
        ((), 2, 32, slice(None), False),
        ((5,), 3, 1, slice(None), False),
        ((32, 16), 2, 32, slice(None), True),
        ((33, 1, 4), 3, 7, slice(3, None), True),
        ((32, 4), 2, 32, slice(3), False),
    ],
)
def test_a_kernel_trains_the_models_of_vmap(data, monkeypatch, hidden, classes, batch, columns, coded):
    data = make_data(np.asarray(data.x)[:, columns], np.asarray(data.y) * (classes - 1), data.cell)
    recipe = Recipe(model=MLP(hidden, classes), rows=64, epochs=2, batch_size=batch, l2=0.01)
    job, members = (
        Job(jax.random.key(0), data, make_pool(data, np.arange(1500)), recipe),
        make_members(np.array([0.3, 0.6])),
    )
    job = job._replace(pace=full_pace(job) if batch == 32 else None)
    assert (fleet._coded(job) is not None) == coded
    monkeypatch.setattr(fleet, "train_members", None)
    ours = join(fleet.stream_trained(job, members, 2, default_mesh()))
    theirs = jax.jit(train_members)((job, visiting_order(job)), members)
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, atol=2e-5), ours, theirs)


def test_a_kernel_may_close_over_arrays_that_it_turns_out_not_to_need():
    def program(used, unused, empty):
        constant = jax.numpy.arange(5000.0)
        return in_kernel(lambda: {"sum": 2 * used + unused[:0].sum() + empty.sum() + constant[3], "same": used})

    ones = np.ones(4, np.float32)
    result = jax.jit(program, compiler_options=dict(KERNEL_OPTIONS))(ones, np.ones(9000), np.ones((3, 0)))
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(result)) == {"sum": [5] * 4, "same": [1] * 4}


def test_only_small_products_of_a_tested_release_get_a_kernel(monkeypatch):
    paper = Recipe()
    assert fits_kernel(paper, 128)
    assert fits_lookups(paper)
    assert not fits_kernel(paper, 129)
    assert not fits_kernel(Recipe(model=MLP((64, 64))), 8)
    assert not fits_lookups(Recipe(model=MLP((32,))))
    monkeypatch.setattr(jax, "__version_info__", (9, 0, 0))
    assert not fits_kernel(paper, 8)
    assert not fits_lookups(paper)


@pytest.mark.parametrize(
    ("before", "added"),
    [("", True), ("--xla_dump_to=here", True), ("--xla_backend_extra_options=mine", False), ("flags.txt", False)],
)
def test_the_tile_leaves_a_users_own_flags_alone(monkeypatch, before, added):
    monkeypatch.setenv("XLA_FLAGS", before)
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    tile_products()
    tile_products()
    assert os.environ["XLA_FLAGS"].startswith(before)
    assert os.environ["XLA_FLAGS"].count("gemm_tile_size") == added


@given(st.lists(st.sampled_from(["number", "flag", "zeros", "ones", "gappy", 2, 3, 300]), min_size=1, max_size=6))
def test_coded_rows_are_the_same_rows(kinds):
    generator = np.random.default_rng(0)
    made = {
        "number": lambda: generator.normal(size=(40, 1)),
        "flag": lambda: generator.random((40, 1)) < 0.5,
        "zeros": lambda: np.zeros((40, 1)),
        "ones": lambda: np.ones((40, 1)),
        "gappy": lambda: np.eye(4)[generator.integers(4, size=40), 1:],
    }
    parts = [made[kind]() if kind in made else np.eye(kind)[generator.integers(kind, size=40)] for kind in kinds]
    x = np.hstack(parts).astype(np.float32)
    if (coded := code_rows(x)) is None:
        assert all(kind in made for kind in kinds)
        return
    again = np.zeros_like(x)
    again[:, coded.places] = coded.numbers
    np.add.at(again, (np.arange(40)[:, None], coded.codes), 1)
    np.testing.assert_array_equal(again, x)
    assert coded.codes.shape[1] >= sum(kind not in made for kind in kinds)


def test_a_brief_model_meets_a_fifth_of_its_rows_five_times(data, pool):
    job = Job(jax.random.key(0), data, pool, Recipe(rows=16_000, epochs=10))
    np.testing.assert_array_equal(visiting_order(job._replace(pace=full_pace(job))), visiting_order(job))
    pace = brief_pace(job)
    order = np.asarray(visiting_order(job._replace(pace=pace)))
    assert order.shape == visiting_order(job).shape
    assert np.bincount(order[: pace.steps].ravel()).tolist() == [5] * 3200
