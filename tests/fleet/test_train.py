import jax
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh

from jaxcpi.fleet.fleet import train_fleet
from jaxcpi.fleet.gradients import dense_learner
from jaxcpi.fleet.mesh import AXIS, select
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.fleet.train import Job, make_members, member_key, member_rows, visiting_order
from jaxcpi.models.mlp import MLP, init_params

RECIPE = Recipe(model=MLP((6, 4)), rows=200, epochs=2, learning_rate=0.01)
RATES = np.linspace(0.3, 0.7, 7)


def flat(params):
    return np.asarray(ravel_pytree(params)[0])


def loss(model, params, x, y):
    return optax.softmax_cross_entropy_with_integer_labels(model.apply({"params": params}, x), y).mean()


@pytest.fixture(scope="module")
def fleet(data, pool):
    return train_fleet(jax.random.key(0), data, pool, RATES, RECIPE, chunk=4)


def test_a_member_equals_the_same_model_trained_alone_by_a_plain_loop(data, pool, fleet):
    job, member = Job(jax.random.key(0), data, pool, RECIPE), select(make_members(RATES), 5)
    index = np.asarray(jax.jit(member_rows)(job, member).index)
    x, y = np.asarray(data.x), np.asarray(data.y)
    params, optimizer = init_params(member_key(job, member), RECIPE.model, x), optax.adam(0.01)
    start, moments = flat(params), optimizer.init(params)

    @jax.jit
    def step(params, moments, x, y):
        updates, moments = optimizer.update(jax.grad(loss, 1)(RECIPE.model, params, x, y), moments)
        return optax.apply_updates(params, updates), moments

    for places in np.asarray(visiting_order(job)):
        params, moments = step(params, moments, x[index[places]], y[index[places]])
    assert np.abs(flat(params) - start).max() > 0.05
    np.testing.assert_allclose(flat(select(fleet, 5)), flat(params), atol=2e-5)


def test_neither_the_chunk_size_nor_the_mesh_changes_the_models(data, pool, fleet):
    alone = Mesh(np.array(jax.devices()[:1]), (AXIS,))
    other = train_fleet(jax.random.key(0), data, pool, RATES, RECIPE, mesh=alone, chunk=3)
    np.testing.assert_allclose(flat(other), flat(fleet), atol=2e-5)


def test_another_seed_rates_pool_or_count_compiles_nothing_new(data, pool, fleet):
    traced = []

    def listen(event, seconds, **details):
        if "trace" in event:
            traced.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        other = pool._replace(sizes=pool.sizes - 7, bootstrap=~pool.bootstrap)
        again = train_fleet(jax.random.key(1), data, other, np.linspace(0.1, 0.2, 13), RECIPE, chunk=4)
        assert "train_in_turn" not in traced
        train_fleet(jax.random.key(1), data, pool, RATES[:2], Recipe(model=MLP(()), rows=32, epochs=1))
        assert traced.count("train_in_turn") == 1
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not np.allclose(flat(select(again, 0)), flat(select(fleet, 0)))


def test_twins_share_their_rows_and_nothing_else(data, pool):
    job = Job(jax.random.key(0), data, pool, RECIPE)
    first, twin, other, _ = jax.jit(jax.vmap(member_rows, (None, 0)))(
        job, make_members([0.5, 0.5], twins=True)
    ).index.tolist()
    assert sorted(first) == sorted(twin) != sorted(other)
    assert first != twin


@pytest.mark.parametrize("clip", [None, 0.5])
@pytest.mark.parametrize(("hidden", "classes"), [((), 2), ((), 3), ((5,), 2), ((5, 4), 3), ((4, 1, 3), 2)])
def test_the_hand_written_gradient_is_that_of_autodiff(data, hidden, classes, clip):
    model, learner, index = MLP(hidden, classes), dense_learner(), np.arange(9) * 7
    x, y = np.asarray(data.x)[index], np.arange(9) % classes

    @jax.jit
    def both(key):
        params = jax.tree.map(lambda leaf: leaf + 0.1, init_params(key, model, x))
        ours = learner.leave(learner.gradient(learner.enter(params), x, y, clip))
        return ours, jax.vmap(lambda row, label: ravel_pytree(jax.grad(loss, 1)(model, params, row, label))[0])(
            x[:, None], y[:, None]
        )

    ours, each = both(jax.random.key(0))
    scale = 1 if clip is None else np.minimum(1, clip / np.linalg.norm(each, axis=1, keepdims=True))
    np.testing.assert_allclose(flat(ours), (np.asarray(each) * scale).mean(axis=0), atol=1e-6)


def test_the_single_draw_has_the_distribution_of_flax():
    model, x = MLP((200, 100)), np.zeros((1, 50), np.float32)
    ours, theirs = init_params(jax.random.key(0), model, x), model.init(jax.random.key(0), x)["params"]
    assert jax.tree.map(np.shape, ours) == jax.tree.map(np.shape, theirs)
    for layer in ("layer0", "layer1"):
        for figure in (np.std, np.max):
            assert float(figure(ours[layer]["kernel"])) == pytest.approx(
                float(figure(theirs[layer]["kernel"])), rel=0.03
            )
