from itertools import pairwise

import jax
import numpy as np
import pytest

from jaxcpi.attacks.features import Scaler
from jaxcpi.attacks.network import HIDDEN, Network
from jaxcpi.defenses.fleet_race import fleet_race, race_fleet
from jaxcpi.defenses.race import Aim, Owner, RaceConfig, Rules, Shadows, race, race_init, race_step, race_view
from jaxcpi.fleet.draw import Data, Draw
from jaxcpi.models.mlp import MLP

KEY = jax.random.key(0)
RULES = Rules(model=MLP(()), rounds=3, tolerance=1e-4, kernel_width=0.75)
step, run = jax.jit(race_step), jax.jit(race)


def weights(generator, sizes):
    return {
        f"layer{i}": {"kernel": generator.normal(0, a**-0.5, (a, b)).astype("f"), "bias": np.full(b, 0.1, "f")}
        for i, (a, b) in enumerate(pairwise(sizes))
    }


@pytest.fixture(params=["weights", "queries"])
def game(request):
    """A logistic model, its owner, and a course whose views have 8 numbers either way."""
    generator = np.random.default_rng(0)
    x = generator.normal(size=(64, 3)).astype("f")
    y = (x[:, 0] > 0).astype(np.int32)
    attacker = Network(Scaler(np.zeros(8, "f"), np.ones(8, "f")), weights(generator, [8, *HIDDEN, 2]))
    views, queries = generator.normal(0, 0.5, (40, 8)).astype("f"), x[:8] if request.param == "queries" else None
    shadows = Shadows(views, (views[:, 0] > 0).astype(np.int32), (views**2).sum(axis=1))
    course = RaceConfig(RULES, Aim(0.0, 1.0), True, shadows, attacker, queries)
    return weights(generator, [3, 2]), Owner(Data(x, y, y), Draw(np.arange(64), y), np.int32(1)), course


def flat(tree):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)])


def belief(attacker, model, course):
    view = jax.jit(race_view, static_argnums=0)(RULES.model, model, course.queries)
    low, high = np.asarray(jax.jit(Network.logits)(attacker, view[None]))[0]
    return 1 / (1 + np.exp(low - high))


@pytest.mark.parametrize("truth", [0, 1])
def test_a_step_leads_the_attacker_away_from_the_truth(game, truth):
    model, owner, course = game
    state, info = step(KEY, race_init(model, course), owner._replace(truth=np.int32(truth)), course)
    before, after = belief(state.attacker, model, course), belief(state.attacker, state.model, course)
    assert (after < before) == bool(truth)
    assert info.attacker_belief == pytest.approx(before if truth else 1 - before, rel=1e-4)
    assert info.moved == pytest.approx(np.linalg.norm(flat(state.model) - flat(model)), rel=1e-4)


def test_a_model_stops_pushing_an_attacker_who_is_already_fooled(game):
    model, owner, course = game
    last = course.attacker.params["layer3"] | {"bias": np.array([20, 0], "f")}
    fooled = course.attacker._replace(params=course.attacker.params | {"layer3": last})
    course = course._replace(attacker=fooled, responsive=False)
    state, info = step(KEY, race_init(model, course), owner, course)
    assert info.attacker_belief < 0.01
    np.testing.assert_array_equal(flat(state.model), flat(model))


def test_the_attacker_weighs_its_shadows_by_equation_5(game):
    model, owner, course = game
    layer = model["layer0"]
    view = np.append(layer["kernel"], layer["bias"])
    if course.queries is not None:
        view = 1 / (1 + np.exp((course.queries @ layer["kernel"] + layer["bias"]) @ [1, -1]))
    kernel = np.exp(-((course.shadows.views - view) ** 2).sum(axis=1) / (2 * 0.75))
    state, info = step(KEY, race_init(model, course), owner, course)
    assert info.effective_shadows == pytest.approx(kernel.sum() ** 2 / (kernel**2).sum(), rel=1e-3)
    assert not np.array_equal(flat(state.attacker), flat(course.attacker))


def test_only_weights_from_a_shared_start_are_read_as_they_lie():
    model = weights(np.random.default_rng(0), [3, 5, 2])
    np.testing.assert_array_equal(race_view(MLP((5,)), model, None, aligned=True), flat(model))
    assert not np.array_equal(race_view(MLP((5,)), model, None)[:15], model["layer0"]["kernel"].ravel())


def test_in_ours_r_the_attacker_never_changes(game):
    model, owner, course = game
    state, _ = step(KEY, race_init(model, course), owner, course._replace(responsive=False))
    np.testing.assert_array_equal(flat(state.attacker), flat(course.attacker))


def test_a_race_stops_at_the_last_round_or_once_the_model_stands_still(game):
    model, owner, course = game
    _, moving = run(KEY, model, owner, course._replace(aim=Aim(1.0, 0.0)))
    assert (np.asarray(moving.moved) > RULES.tolerance).all()
    assert (np.diff(moving.task_loss) < 0).all()
    same, still = run(KEY, model, owner, course._replace(aim=Aim(0.0, 0.0)))
    np.testing.assert_array_equal(still.moved, [0, np.nan, np.nan])
    np.testing.assert_array_equal(flat(same), flat(model))


def fleet(signal):
    """Ten figures of 400 models. The first and the last follow the rate as strongly as ``signal`` says."""
    generator = np.random.default_rng(0)
    rates, figures = generator.random((400, 1)).astype("f"), generator.normal(size=(400, 10)).astype("f")
    figures[:, [0, -1]] += np.float32(signal) * rates
    return np.hsplit(figures, 2), rates


def test_a_fleet_that_tells_nothing_needs_no_disguise():
    target, history = race_fleet(*fleet([0, 0]), None, 5, 0.3)
    assert target is None
    assert len(history) == 1


def test_the_fleet_race_follows_a_leak_that_moves_and_ends_when_it_is_gone():
    later = iter([fleet([0, 5])[0], fleet([0, 0])[0]])
    target, history = race_fleet(*fleet([5, 0]), lambda target: next(later), 5, 0.3)
    # A uniform rate times 5, with unit noise, correlates with the rate by √(25/37).
    assert history[:2] == pytest.approx([(25 / 37) ** 0.5] * 2, abs=0.05)
    assert len(history) == 3
    assert np.abs(target.readers[:2]).argmax(axis=1).tolist() == [0, 9]
    assert set(np.argsort(target.emphasis)[-2:]) == {0, 9}


def test_the_jitted_fleet_race_is_the_one_that_protect_steps_through():
    (undefended, rates), (moved, _), (silent, _) = fleet([5, 0]), fleet([0, 5]), fleet([0, 0])

    def defend(target):
        second = target.readers[1].any()
        return [jax.numpy.where(second, *pair) for pair in zip(silent, moved, strict=True)]

    state, info = jax.jit(lambda families: fleet_race(families, rates, defend, 5, 0.3))(undefended)
    target, history = race_fleet(undefended, rates, defend, 5, 0.3)
    assert state.settled and state.rounds == 3
    np.testing.assert_allclose(info.attacker_correlation, [*history, np.nan, np.nan], atol=1e-4)
    np.testing.assert_allclose(flat(state.target), flat(target), atol=1e-4)
