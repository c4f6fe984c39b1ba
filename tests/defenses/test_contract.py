"""What every line of the table of defenses must do."""

import json
from dataclasses import asdict, fields

import jax
import numpy as np
import pytest

from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.defenses.registry import DEFENSES, defense_settings, load_defense
from jaxcpi.errors import InputError
from jaxcpi.fleet.fleet import chunk_size, stream_defended
from jaxcpi.fleet.mesh import default_mesh, join, select
from jaxcpi.fleet.recipe import NO_DEFENSE
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings

# Mirror is for images, Laplace for answers, and CTGAN needs its extra. Their own tests run them.
ON_TABLES = [name for name in DEFENSES if name not in ("none", "mirror", "laplace", "ctgan")]
CASES = [(name, {}) for name in ON_TABLES] + [("dshare", {"form": "fleet", "balance": 0, "rounds": 1})]


@pytest.fixture(scope="module")
def plan(loans):
    dataset = load_dataset(loans, Question(secrets=("arrears=yes",), label="accepts"), None)
    sizes = {"rows": 512, "epochs": 8, "hidden": (8,), "learning_rate": 0.01, "victims": 16}
    return plan_of(dataset, StudySettings(seed=0, quick=True, **sizes))


def built(plan, name, strength=None, **settings):
    if "shadows" in {field.name for field in fields(load_defense(name).StudySettings)}:
        settings["shadows"] = 256
    return plan.build(Runtime(), choose(name, strength, settings))


def fleet(plan, defense, order=slice(None)):
    job, members = plan.fleet_plan("victims", defense, plan.settings.victims)
    chunks = stream_defended(job, select(members, order), chunk_size(job, default_mesh(), 256), default_mesh())
    return np.hstack([leaf.reshape(16, -1) for leaf in jax.tree.leaves(join(params for params, _ in chunks))])


@pytest.mark.parametrize(("name", "settings"), CASES, ids=[name + each.get("form", "") for name, each in CASES])
def test_a_defense_changes_every_model_of_a_fleet_whatever_its_neighbors(plan, name, settings):
    result = built(plan, name, **settings)
    json.dumps([result.details, asdict(result.choice.settings)], allow_nan=False)
    defended, plain = fleet(plan, result.defense), fleet(plan, NO_DEFENSE)
    assert defended.shape == plain.shape
    assert np.isfinite(defended).all()
    assert (defended != plain).any(axis=1).mean() > 0.9
    np.testing.assert_allclose(fleet(plan, result.defense, slice(None, None, -1))[::-1], defended, atol=1e-4)


# Mondrian's k sets the number of groups, which is a shape.
@pytest.mark.parametrize("name", [name for name in ON_TABLES if DEFENSES[name].sweep and name != "mondrian"])
def test_all_strengths_share_one_program(plan, name):
    weak, strong = (built(plan, name, DEFENSES[name].sweep[end]).defense for end in (0, -1))
    assert jax.tree.structure(weak) == jax.tree.structure(strong)
    pairs = list(zip(jax.tree.leaves(weak), jax.tree.leaves(strong), strict=True))
    assert all(jax.typeof(a) == jax.typeof(b) for a, b in pairs)
    assert not all(np.array_equal(a, b) for a, b in pairs)


@pytest.mark.parametrize("name", [name for name in DEFENSES if DEFENSES[name].strength])
@pytest.mark.parametrize("strength", [-1, float("nan"), float("inf"), "much"])
def test_a_senseless_strength_gets_a_message(name, strength):
    with pytest.raises(InputError):
        defense_settings(name, strength)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("dhsare", {}, "Did you mean dshare"),
        ("dshare", {"form": "other"}, "paper or fleet"),
        ("dshare", {"balance": 0.5}, "belongs to form=fleet"),
        ("dshare", {"form": "fleet", "responsive": "no"}, "belongs to form=paper"),
        ("dshare", {"rounds": "1e9"}, "from 1 to 1,000"),
        ("dshare", {"rounds": "2.5"}, "a whole number"),
        ("dp-sgd", {"delta": 1}, "below 1"),
        ("equalize", {"share": 1}, "no settings"),
    ],
)
def test_bad_settings_are_named(name, settings, message):
    with pytest.raises(InputError, match=message):
        defense_settings(name, None, settings)


def test_ours_a_trains_every_shadow_where_the_paper_approximates_most(plan):
    paper, ours_a = built(plan, "dshare").details, built(plan, "dshare", approximate=False).details
    assert paper["trained_shadows"] == 100
    assert paper["approximated_shadows"] + sum(paper["failed_solves"].values()) == 156
    assert ours_a == {"trained_shadows": 256}


def history(plan, defense):
    job, members = plan.fleet_plan("victims", defense, plan.settings.victims)
    return join(info for _, info in stream_defended(job, members, chunk_size(job, default_mesh(), 256), default_mesh()))


@pytest.mark.parametrize(
    ("name", "settings", "refits"),
    [
        ("dshare", {}, True),
        ("dshare", {"responsive": False}, False),
        ("adversarial", {}, False),
        ("adversarial-plus", {}, True),
    ],
)
def test_only_a_responsive_attacker_reweighs_its_shadows(plan, name, settings, refits):
    effective = history(plan, built(plan, name, **settings).defense).effective_shadows[:, 0]
    np.testing.assert_allclose(effective, 64 if refits else 256, rtol=0.02)


def test_dshare_makes_its_attacker_wrong_and_adversarial_makes_it_unsure(plan):
    wrong = history(plan, built(plan, "dshare").defense).attacker_belief
    unsure = history(plan, built(plan, "adversarial", 0.8).defense).attacker_belief
    assert np.median(wrong[:, -1]) < 0.1 < 0.3 < wrong[:, 0].mean()
    assert np.median(abs(unsure[:, -1] - 0.5)) < 0.1 < np.median(abs(unsure[:, 0] - 0.5))
