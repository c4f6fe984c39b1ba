"""Every building block of the reference works under ``jit``. It lowers for accelerators, and is not run there."""

import re
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxcpi
from jaxcpi.attacks.attack import Seen
from jaxcpi.attacks.lime import attack_scorer
from jaxcpi.attacks.network import init_network
from jaxcpi.attacks.queries import choose_queries
from jaxcpi.attacks.registry import ATTACKS, load_attack
from jaxcpi.attacks.responsive import kernel_weights, responsive
from jaxcpi.attacks.views import ask, fleet_views
from jaxcpi.defenses import unlearn
from jaxcpi.defenses.decoy import DecoySettings, ProbeSet
from jaxcpi.defenses.fleet_race import disguised_probes, fleet_probes, fleet_race, fleet_race_init, fleet_race_step
from jaxcpi.defenses.race import Aim, Owner, RaceConfig, Rules, Shadows, race, race_init, race_step
from jaxcpi.fleet.draw import Draw, draw_rows, make_data, make_pool
from jaxcpi.fleet.fleet import train_fleet
from jaxcpi.fleet.influence import Rows, influence
from jaxcpi.fleet.mesh import default_mesh, select
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.fleet.train import Job, make_members
from jaxcpi.models.cnn import CNN
from jaxcpi.models.mlp import MLP, logistic

MODEL = MLP((3,))
RECIPE = Recipe(model=MODEL, rows=32, epochs=2, batch_size=8, learning_rate=0.02)
RATES = np.linspace(0.2, 0.8, 24, dtype=np.float32)
# These prepare arrays or explain results on the host, as the reference says.
ON_THE_HOST = {
    *("loan_book", "with_transformation", "make_data", "make_pool", "choose_queries"),
    *("explain_weights", "explanation_overlap", "embed_weights"),
}
# These are containers of arrays, or give attacks, and the cases below pass them through jit.
CONTAINERS = {"Recipe", "Rows", "Attack", "Seen", "load_attack"}


@pytest.fixture(scope="module")
def world():
    generator = np.random.default_rng(0)
    inside = generator.random(400) < 0.5
    x = np.column_stack([generator.normal(size=(400, 2)), inside]).astype(np.float32)
    y = (x[:, 0] + 2 * inside > 1).astype(np.int32)
    data, key = make_data(x, y, inside), jax.random.key(0)
    pool = make_pool(data, np.arange(300))
    queries = choose_queries(generator, x, y, inside, np.arange(300, 400), np.array([2]), count=16)
    fleet = train_fleet(key, data, pool, RATES, RECIPE)
    views = np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(fleet)])
    shadows = Shadows(views, (RATES > 0.5).astype(np.int32), (views**2).sum(axis=1))
    rules = Rules(model=MODEL, rounds=2, defender_steps=2, aligned=True)
    config = RaceConfig(
        rules, Aim(0.3, 1.0), True, shadows, jax.jit(init_network, static_argnums=2)(key, views, 2), None
    )
    probe_set = ProbeSet(DecoySettings(model=MODEL, access="queries", steps=2), (queries,))
    return SimpleNamespace(
        key=key,
        data=data,
        pool=pool,
        queries=queries,
        fleet=fleet,
        views=views,
        model=select(fleet, 0),
        rows=[Rows(x[start : start + 16], y[start : start + 16]) for start in (0, 16, 32)],
        owner=Owner(data, Draw(np.arange(32), y[:32]), np.int32(0)),
        config=config,
        probe_set=probe_set,
        defend=Partial(disguised_probes, Job(key, data, pool, RECIPE), make_members(RATES), fleet, probe_set),
    )


def judge(params):
    return params["layer0"]["kernel"].sum() * jnp.array([-1.0, 1.0])


def applied(model, key, x):
    return model.apply(model.init(key, x), x)


def attacked(attack, key, views, rates):
    return attack.score(attack.fit(key, views, rates, (0.5,)), views)


def race_start(probe_set, fleet):
    return fleet_race_init(fleet_probes(probe_set, fleet), RATES[:, None], 2, 0.3)


# Each gives a function, and then its arguments. ``vmap`` maps over the first.
BLOCKS = {
    "MLP": lambda w: (partial(applied, MODEL), w.key, w.data.x),
    "logistic": lambda w: (partial(applied, logistic()), w.key, w.data.x),
    "CNN": lambda w: (partial(applied, CNN(channels=(2,), hidden=(2,))), w.key, np.ones((2, 8, 8, 1), np.float32)),
    "draw_rows": lambda w: (partial(draw_rows, rows=32), w.key, w.data, w.pool, RATES[:1]),
    "train_fleet": lambda w: (train_fleet, w.key, w.data, w.pool, RATES, RECIPE),
    "influence": lambda w: (influence, w.model, *w.rows, RECIPE, jaxcpi.Solver(tolerance=1e-3)),
    "ask": lambda w: (partial(ask, MODEL), w.model, w.queries.x),
    "fleet_views": lambda w: (partial(fleet_views, load_attack("kl").view, MODEL), w.fleet, w.queries),
    "kernel_weights": lambda w: (kernel_weights, w.views, w.views[0]),
    "responsive": lambda w: (partial(attacked, responsive(load_attack("aligned"))), w.key, w.views, RATES),
    "attack_scorer": lambda w: (attack_scorer(load_attack("loss-test"), (), MODEL, w.queries), w.fleet),
    "race_init": lambda w: (race_init, w.model, w.config),
    "race_step": lambda w: (race_step, w.key, race_init(w.model, w.config), w.owner, w.config),
    "race": lambda w: (race, w.key, w.model, w.owner, w.config),
    "fleet_race_init": lambda w: (partial(fleet_race_init, rounds=2, trade_off=0.3), [w.views], RATES[:, None]),
    "fleet_race_step": lambda w: (
        lambda fleet, defend: fleet_race_step(race_start(w.probe_set, fleet), defend, RATES[:, None]),
        w.fleet,
        w.defend,
    ),
    "fleet_race": lambda w: (
        lambda views: fleet_race([views], RATES[:, None], lambda target: [views - target.emphasis], 2, 0.3),
        w.views,
    ),
    "unlearn_init": lambda w: (partial(unlearn.unlearn_init, judge=judge), w.model),
    "unlearn_step": lambda w: (partial(unlearn.unlearn_step, judge=judge), unlearn.unlearn_init(w.model, judge)),
    "unlearn": lambda w: (partial(unlearn.unlearn, judge=judge, settings=unlearn.Settings()), w.model),
}


def assert_lowers(function, *arguments):
    traced = jax.jit(function).trace(*arguments)
    for platform in ("tpu", "cuda"):
        assert "callback" not in traced.lower(lowering_platforms=(platform,)).as_text()


def assert_close(ours, theirs, tolerance=1e-4):
    for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(np.float32(one), np.float32(other), rtol=tolerance, atol=tolerance)


def test_no_building_block_of_the_reference_is_left_out():
    text = (Path(__file__).parents[1] / "docs" / "reference.md").read_text()
    listed = set(re.findall(r"`(\w+)`", " ".join(re.findall(r"^\| `jaxcpi\.[\w.]+` \| (.*) \|$", text, re.MULTILINE))))
    assert listed and listed <= {*BLOCKS, *ON_THE_HOST, *CONTAINERS}


@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_traces_under_jit_and_vmap_and_lowers_for_accelerators(world, name):
    function, first, *rest = BLOCKS[name](world)
    twice = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), first)
    assert_lowers(jax.vmap(function, (0, *(None for _ in rest))), twice, *rest)


@pytest.mark.slow
@pytest.mark.parametrize("name", BLOCKS)
def test_a_block_gives_the_same_under_jit(world, name):
    function, *arguments = BLOCKS[name](world)
    assert_close(jax.jit(function)(*arguments), function(*arguments), 1e-2 if "fleet_race" in name else 1e-3)


@pytest.mark.parametrize("name", ATTACKS)
def test_an_attack_lowers_for_accelerators_from_its_view_to_its_scores(world, name):
    attack = load_attack(name)

    def audit(key, fleet, queries, rates):
        return attacked(attack, key, fleet_views(attack.view, MODEL, fleet, queries), rates)

    assert_lowers(audit, world.key, world.fleet, world.queries, RATES)


@pytest.mark.parametrize("rates", [RATES, np.float32(RATES > 0.5)], ids=["a band", "two worlds"])
@pytest.mark.parametrize("name", ["aligned", "statements"])
def test_an_attack_on_stored_numbers_scores_under_jit_as_it_does_with_numpy(world, name, rates):
    views = world.views + np.float32(np.arange(world.views.shape[1]) == 3) * 20 * rates[:, None] ** 2
    scores = partial(attacked, load_attack(name), None)
    expected = scores(views, rates)
    assert isinstance(expected, np.ndarray) and np.corrcoef(expected, rates)[0, 1] > 0.9
    assert_close(jax.jit(scores)(views, rates), expected, 2e-3)


def halve(key, params, draw, rates, data):
    return jax.tree.map(lambda leaf: leaf / 2, params), None


def test_a_fleet_under_jit_and_vmap_is_the_fleet_of_a_plain_call(world):
    def train(key, **options):
        return train_fleet(key, world.data, world.pool, RATES, RECIPE, **options)

    keys = jax.random.split(world.key)
    assert_close(select(jax.jit(jax.vmap(train))(keys), 1), train(keys[1]))
    sharded = jax.jit(
        lambda: train(world.key, defense=jaxcpi.Defense(harden=Partial(halve)), mesh=default_mesh(), chunk=9)
    )
    assert_close(sharded(), jax.tree.map(lambda leaf: leaf / 2, world.fleet))


def test_a_view_of_a_fleet_is_each_models_own(world):
    view = load_attack("kl").view
    alone = view(Seen(ask(MODEL, world.model, world.queries.x)), world.queries)
    assert_close(jax.jit(partial(fleet_views, view, MODEL))(world.fleet, world.queries)[0], alone)
