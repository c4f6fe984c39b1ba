"""What every attack in the table must do."""

from functools import cache

import jax
import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from jaxcpi.attacks.attack import Seen
from jaxcpi.attacks.queries import choose_queries
from jaxcpi.attacks.registry import ATTACKS, attacks_for, load_attack
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.mesh import default_mesh, join, select
from jaxcpi.models.mlp import MLP

MODEL, MODELS, CUTS = MLP((8,)), 128, (0.5,)
RATES = np.resize(np.float32([0.35, 0.65]), 2 * MODELS)


@pytest.fixture(scope="module")
def queries(loans):
    dataset = load_dataset(loans, Question(secrets=("arrears=yes",), label="accepts"), None)
    # As in a real model, a higher rate will mean better answers inside the group.
    y = dataset.inside(0).astype(np.int32)
    rows = np.arange(960)
    return choose_queries(np.random.default_rng(0), dataset.x, y, dataset.inside(0), rows, dataset.secret_inputs(0))


@pytest.fixture(scope="module")
def fleet(queries):
    """Random networks with a planted leak: the higher the rate, the more the group's input raises the output."""
    generator, inputs = np.random.default_rng(0), queries.x.shape[-1]
    first = generator.normal(0, 0.1, (len(RATES), inputs, 8))
    first[:, -1] += 3 * (RATES[:, None] - 0.25)
    last = np.abs(generator.normal(0.3, 0.05, (len(RATES), 8, 1))) * [-1, 1]
    layers = {
        "layer0": {"kernel": first, "bias": generator.normal(0, 0.1, (len(RATES), 8))},
        "layer1": {"kernel": last, "bias": np.tile([1.5, -1.5], (len(RATES), 1))},
    }
    return jax.tree.map(np.float32, layers)


@pytest.fixture(scope="module")
def look(queries):
    views = tuple(dict.fromkeys(load_attack(name).view for name in ATTACKS))
    viewing = Viewing(jax.random.key(0), Viewer(views, MODEL), queries)
    return lambda fleet: join(stream_views(viewing, [fleet], default_mesh()))


@pytest.fixture(scope="module")
def fitted(look, fleet):
    views = look(fleet)

    @cache
    def fit(name):
        attack = load_attack(name)
        shadows, victims = (
            select(views[view_name(attack.view)], part) for part in (slice(MODELS), slice(MODELS, None))
        )
        return attack, attack.fit(jax.random.key(0), shadows, RATES[:MODELS], CUTS), shadows, victims

    return fit


@pytest.mark.parametrize("name", ATTACKS)
def test_it_finds_a_planted_leak(fitted, name):
    attack, state, _, victims = fitted(name)
    scores = attack.score(state, victims)
    assert scores.shape == (MODELS,)
    assert roc_auc_score(RATES[MODELS:] > 0.5, scores) > 0.9


@pytest.mark.parametrize("name", ATTACKS)
def test_the_same_key_gives_the_same_scores_whatever_else_is_scored(fitted, name):
    attack, state, shadows, victims = fitted(name)
    again = attack.fit(jax.random.key(0), shadows, RATES[:MODELS], CUTS)
    others = select(victims, np.arange(MODELS) % 3)
    np.testing.assert_allclose(attack.score(again, others)[:3], attack.score(state, victims)[:3], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", ATTACKS)
def test_models_that_are_all_alike_get_finite_scores(fitted, name):
    attack, _, shadows, _ = fitted(name)
    alike = select(shadows, np.zeros(MODELS, int))
    assert np.isfinite(attack.score(attack.fit(jax.random.key(0), alike, RATES[:MODELS], CUTS), alike)).all()


@pytest.mark.parametrize("name", attacks_for("queries"))
def test_a_query_attack_needs_no_weights(queries, name):
    answers = jax.ShapeDtypeStruct((*queries.x.shape[:2], 2), np.float32)
    assert jax.tree.leaves(jax.eval_shape(lambda given: load_attack(name).view(Seen(given), queries), answers))


@pytest.fixture(scope="module")
def linear_views(queries):
    """Of one logistic fleet: as JAX answers, and as a runtime does that takes one class's chance from the other's."""
    weights = np.random.default_rng(0).normal(0, 0.1, (len(RATES), queries.x.shape[-1])).astype(np.float32)
    weights[:, -1] += 6 * RATES
    logits = np.einsum("vqi,mi->mvq", queries.x, weights)
    ours = np.asarray(jax.nn.softmax(np.stack([0 * logits, logits], axis=-1)))
    second = np.float32(1 / (1 + np.exp(-logits.astype(float))))
    views = tuple(dict.fromkeys(load_attack(name).view for name in attacks_for("queries")))
    viewing = Viewing(jax.random.key(0), Viewer(views, None), queries)
    return [join(stream_views(viewing, [each], default_mesh())) for each in (ours, np.stack([1 - second, second], -1))]


@pytest.mark.parametrize("name", attacks_for("queries"))
def test_a_score_does_not_depend_on_how_answers_are_rounded(linear_views, name):
    attack = load_attack(name)
    ours, theirs = (each[view_name(attack.view)] for each in linear_views)
    state = attack.fit(jax.random.key(0), select(ours, slice(MODELS)), RATES[:MODELS], CUTS)
    expected, scores = (attack.score(state, select(each, slice(MODELS, None))) for each in (ours, theirs))
    np.testing.assert_allclose(scores, expected, atol=0.02 * np.std(expected))


@pytest.mark.parametrize("name", ["probes", "sorted-weights"])
def test_the_view_ignores_the_order_of_neurons(look, fleet, name):
    few, order = select(fleet, slice(4)), np.array([3, 7, 0, 1, 6, 2, 5, 4])
    mixed = {
        "layer0": jax.tree.map(lambda leaf: leaf[..., order], few["layer0"]),
        "layer1": {**few["layer1"], "kernel": few["layer1"]["kernel"][:, order]},
    }
    view = view_name(load_attack(name).view)
    for ours, theirs in zip(*(jax.tree.leaves(look(models)[view]) for models in (few, mixed)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-4)


def test_toggled_queries_differ_in_the_secret_alone(queries):
    natural, inside, outside = np.asarray(queries.x)
    assert (natural[:, -1] == queries.inside).all()
    assert (inside[:, -2:] == [0, 1]).all() and (outside[:, -2:] == [1, 0]).all()
    assert (natural[:, :-2] == inside[:, :-2]).all() and (natural[:, :-2] == outside[:, :-2]).all()
