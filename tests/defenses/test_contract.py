"""What every registered defense must do."""

import json
from dataclasses import asdict, fields, replace
from functools import cache

import jax
import numpy as np
import pytest
from scipy.stats import ks_2samp

import jaxcpi
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.synthetic import loan_book
from jaxcpi.defenses.registry import DEFENSES, defense_settings, load_defense
from jaxcpi.errors import InputError
from jaxcpi.fleet.draw import pool_for
from jaxcpi.fleet.fleet import chunk_size, stream_defended
from jaxcpi.fleet.mesh import default_mesh, join, select
from jaxcpi.fleet.recipe import NO_DEFENSE
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import make_members, member_rows
from jaxcpi.share.folder import write_share
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings

# Mirror is for images, Laplace for answers, and CTGAN needs its extra. Their own tests run them.
ON_TABLES = [name for name in DEFENSES if name not in ("none", "mirror", "laplace", "ctgan")]
CASES = [(name, {}) for name in ON_TABLES] + [("dshare", {"form": "fleet", "balance": 0, "rounds": 1})]
IDS = [name + settings.get("form", "") for name, settings in CASES]


@pytest.fixture(scope="module")
def plan(loans):
    return plan_for(loans)


def plan_for(table, **question):
    dataset = load_dataset(table, Question(secrets=("arrears=yes",), label="accepts", **question), None)
    sizes = {"rows": 512, "epochs": 8, "hidden": (8,), "learning_rate": 0.01, "victims": 16}
    return plan_of(dataset, StudySettings(seed=0, quick=True, **sizes))


@cache
def built(plan, name, strength=None, **settings):
    if "shadows" in {field.name for field in fields(load_defense(name).Settings)}:
        settings["shadows"] = 256
    return plan.build(Runtime(), choose(name, strength, settings))


def fleet(plan, defense, order=slice(None)):
    job, members = plan.fleet_plan("victims", defense, plan.settings.victims)
    chunks = stream_defended(job, select(members, order), chunk_size(job, default_mesh(), 256), default_mesh())
    return np.hstack([leaf.reshape(16, -1) for leaf in jax.tree.leaves(join(params for params, _ in chunks))])


@pytest.mark.parametrize(("name", "settings"), CASES, ids=IDS)
def test_a_defense_changes_every_model_of_a_fleet_whatever_its_neighbors(plan, name, settings):
    result = built(plan, name, **settings)
    json.dumps([result.details, asdict(result.choice.settings)], allow_nan=False)
    defended, plain = fleet(plan, result.defense), fleet(plan, NO_DEFENSE)
    assert defended.shape == plain.shape
    assert np.isfinite(defended).all()
    assert (defended != plain).any(axis=1).mean() > 0.9
    np.testing.assert_allclose(fleet(plan, result.defense, slice(None, None, -1))[::-1], defended, atol=1e-4)


def ship(plan, fitted):
    """The shared model, and the rows and labels that it was trained on."""
    release, training_set = train_shared(plan, fitted)
    return release, training_set.index, training_set.labels


def audited_rows(plan, defense, models=100):
    """The rows and labels of audited models that are drawn from the whole table, at the rates of random samples."""
    dataset, (job, _) = plan.dataset, plan.fleet_plan("victims", defense, 2)
    job = job._replace(pool=pool_for(dataset.groups, plan.data, np.arange(len(dataset.y))))
    size = defense.source_rows or plan.recipe.rows
    members = make_members(np.random.default_rng(0).binomial(size, dataset.cell.mean(), models) / size)
    return map(np.asarray, jax.jit(jax.vmap(member_rows, (None, 0)))(job, members))


def assert_same_distribution(dataset, shared, audited):
    """The shared model's rows must look like one more draw of the audited models' rows."""
    (index, labels), (audited_index, audited_labels) = shared, audited
    assert len(index) == audited_index.shape[1]

    def summary(index, labels):
        shares = dataset.cell[index], labels, labels != dataset.labels[index], labels * dataset.cell[index]
        return np.stack([share.mean(axis=-1) for share in shares], axis=-1)

    draws = summary(audited_index, audited_labels)
    assert (abs(summary(index, labels) - draws.mean(axis=0)) <= 4 * draws.std(axis=0) + 1e-9).all()
    for cell in np.unique(dataset.cell[index]):
        ours, theirs = (rows[dataset.cell[rows] == cell] for rows in (index, audited_index[:10].ravel()))
        # The row numbers themselves show a selection that prefers one end of the table.
        for values in (np.arange(len(dataset.y)), *dataset.x.T):
            assert ks_2samp(values[ours], values[theirs], method="asymp").pvalue > 1e-5


@pytest.mark.parametrize(("name", "settings"), CASES, ids=IDS)
def test_a_defense_ships_a_model_whose_rows_are_like_those_of_the_audited_models(plan, loans, tmp_path, name, settings):
    fitted = built(plan, name, **settings)
    release, *shared = ship(plan, fitted)
    assert_same_distribution(plan.dataset, shared, audited_rows(plan, fitted.defense))

    write_share(tmp_path / "share", release, plan.dataset, {}, None)
    answers, undefended = (
        model.answers(model.transform(loans[:200])) for model in (release, ship(plan, built(plan, "none"))[0])
    )
    np.testing.assert_allclose(jaxcpi.predict(tmp_path / "share", loans[:200]), answers, atol=1e-4)
    assert abs(answers - undefended).max() > 1e-4


@pytest.mark.parametrize("name", [name for name in DEFENSES if DEFENSES[name].proof])
def test_a_proof_ships_the_audited_number_of_rows_per_cell_at_every_rate(name):
    """The band is not symmetric, so that defenses which balance the cells differ from those that do not."""
    counts = []
    for rate in (0.3, 0.5):
        plan = plan_for(loan_book(np.random.default_rng(1), 3000, rate), between=((0.2, 0.6),))
        fitted = built(plan, name)
        (_, index, labels), audited = ship(plan, fitted), tuple(audited_rows(plan, fitted.defense))
        assert_same_distribution(plan.dataset, (index, labels), audited)
        assert len(set(index.tolist())) == len(index)
        counts.append(np.bincount(plan.dataset.cell[index]).tolist())
    assert counts[0] == counts[1]


@pytest.mark.parametrize("fault", ["another mix", "the first rows"])
def test_the_contract_notices_a_proof_that_ships_other_rows_than_were_audited(plan, monkeypatch, fault):
    module = load_defense("equalize")

    def select(generator, dataset, rows, size, *more, honest=module.PROOF.select, **named):
        index = honest(generator, dataset, rows, size, *more, **named)
        if fault == "another mix":
            return generator.permutation(rows)[: len(index)]
        counts = np.bincount(dataset.cell[index])
        return np.concatenate([rows[dataset.cell[rows] == cell][:count] for cell, count in enumerate(counts)])

    monkeypatch.setattr(module, "PROOF", replace(module.PROOF, select=select))
    fitted = built(plan, "equalize")
    _, *shared = ship(plan, fitted)
    with pytest.raises(AssertionError):
        assert_same_distribution(plan.dataset, shared, audited_rows(plan, fitted.defense))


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
