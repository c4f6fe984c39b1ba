import jax
import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file
from sklearn.metrics import roc_auc_score

import jaxcpi
from jaxcpi.attacks.registry import load_attack
from jaxcpi.fleet.influence.approximate import Approximation
from jaxcpi.fleet.influence.step import Solver
from jaxcpi.study.shadows.attack import fit_kinds, scores_of


@pytest.fixture
def make(loans, tiny, tmp_path_factory):
    def make(count=14, **more):
        out = tmp_path_factory.mktemp("fleet")
        summary = jaxcpi.shadows(loans, count=count, out=out, **tiny | more)
        return summary, load_file(out / "weights.safetensors")["layer0.kernel"], pd.read_csv(out / "models.csv"), out

    return make


def distances(kernels, others):
    return np.linalg.norm(kernels - others, axis=(1, 2))


def test_brief_shadows_follow_references_that_are_trained_as_usual(make, loans):
    (_, full, full_list, _), (summary, mixed, listing, out) = make(), make(references=4)
    assert (summary["trained"], summary["approximated"]) == (4, 10)
    assert listing.reference.tolist() == [-1] * 4 + list(range(4, 14))
    assert listing.rate.equals(full_list.rate)
    assert distances(full, mixed)[:4].max() < 1e-3 < distances(full, mixed)[4:].min()
    answers = jaxcpi.predict(out, loans[:2000])[:, :, 1]
    aucs = [roc_auc_score(loans.accepts[:2000] == "yes", model) for model in answers]
    assert np.mean(aucs[4:]) > np.mean(aucs[:4]) - 0.02


@pytest.mark.parametrize("method", ["paper", "swap"])
def test_an_influence_step_stays_near_its_reference_and_in_the_band(make, method):
    summary, kernels, listing, _ = make(references=4, approximation=Approximation(method=method, budget=60))
    siblings = listing[4:]
    assert summary["approximated"] == 10 and not any(summary["failed_solves"].values())
    assert np.bincount(siblings.reference).tolist() == [3, 3, 2, 2]
    moved = distances(kernels[4:], kernels[siblings.reference])
    assert moved.min() > 0 and moved.max() < distances(kernels[:3], kernels[1:4]).min() / 2
    change = np.abs(siblings.rate.to_numpy() - listing.rate[siblings.reference].to_numpy())
    assert listing.rate.between(0.3, 0.7).all() and 0.01 < change.max() <= 60 / 512 + 1e-6


def test_a_failed_solve_is_counted_and_its_model_is_trained_instead(make):
    hopeless = Approximation(method="swap", solver=Solver(curvature="exact", damping=0, tolerance=1e-6, most_steps=2))
    summary, kernels, listing, _ = make(references=4, approximation=hopeless)
    assert sum(summary["failed_solves"].values()) == 10
    assert summary["trained"] == 14 and (listing.reference == -1).all()
    assert min(distances(kernels[4:], reference[None]).min() for reference in kernels[:4]) > 1


def test_a_convex_fleet_is_the_same_with_references_and_without(loans, tmp_path):
    options = {"label": "accepts", "secret": "arrears=yes", "estimator": "logistic", "rows": 2000, "seed": 0}
    summary = jaxcpi.shadows(loans, count=40, references=3, out=tmp_path / "stepped", **options)
    assert (summary["trained"], summary["approximated"]) == (3, 37)
    told = []
    options["progress"] = lambda text, *_: told.append(text)
    jaxcpi.shadows(loans, count=48, references=3, out=tmp_path / "stepped", **options)
    assert any(text.startswith("Found 40 of 48") for text in told)
    jaxcpi.shadows(loans, count=48, out=tmp_path / "full", **options)
    stepped, full = (jaxcpi.predict(tmp_path / name, loans[:500])[..., 1] for name in ("stepped", "full"))
    assert (np.abs(stepped - full) < 0.25 * full.std(axis=0)).all()
    assert roc_auc_score(loans.accepts[:500] == "yes", stepped[-1]) > 0.7
    assert set(pd.read_csv(tmp_path / "stepped" / "models.csv").reference[3:]) == {0, 1, 2}
    assert (jaxcpi.load_fleet(tmp_path / "stepped").references() == -1).all()


def test_ridge_regressions_at_a_mean_within_a_group_are_stored_and_attacked(tmp_path):
    generator = np.random.default_rng(0)
    table = pd.DataFrame({"age": generator.normal(40, 10, 6000), "site": generator.choice(["a", "b"], 6000)})
    table["cost"] = 900 + (table.age - 40) ** 2 + generator.normal(0, 20, 6000)
    secret = {"secret": "mean(age)", "within": "site=a", "seed": 0}
    sizes = {"estimator": "logistic", "count": 128, "references": 3, "rows": 1000}
    jaxcpi.shadows(table, label="cost", between=(36, 44), out=tmp_path, **secret, **sizes)
    fleet = jaxcpi.load_fleet(tmp_path)
    outputs = jax.vmap(lambda params: fleet.model.apply({"params": params}, fleet.transform(table)))(fleet.params())
    assert outputs.mean() * fleet.target["scale"] + fleet.target["mean"] == pytest.approx(table.cost.mean(), abs=15)
    scores = jaxcpi.fit_attack(fleet[:96], table, **secret).score(fleet[96:])
    assert np.corrcoef(scores, fleet[96:].rates())[0, 1] > 0.8
    with pytest.raises(jaxcpi.InputError, match="needs classes"):
        jaxcpi.fit_attack(fleet, table, attack="kl", **secret)
    costs = outputs[..., 0] * fleet.target["scale"] + fleet.target["mean"]
    np.testing.assert_allclose(jaxcpi.predict(tmp_path, table[:50]), costs[:, :50], rtol=1e-5)


def test_near_copies_leave_an_attack_as_their_references_alone_make_it(make, loans):
    fleet = jaxcpi.load_fleet(make(48, references=16, approximation=Approximation(method="swap", budget=60))[3])
    assert fleet[14:18].references().tolist() == [-1, -1, 0, 0]
    whole, alone, copies = (
        jaxcpi.fit_attack(part, loans, secret="arrears=yes", seed=0, attack="aligned").score(fleet)
        for part in (fleet, fleet[:16], fleet[16:])
    )
    np.testing.assert_array_equal(whole, alone)
    assert not np.allclose(copies, alone)


@pytest.mark.parametrize(("likeness", "least_gain"), [(1, 0.05), (0, -0.01), (-1, 0)])
def test_brief_shadows_count_as_far_as_they_help_on_the_trained_ones(likeness, least_gain):
    generator, attack, gains = np.random.default_rng(0), load_attack("aligned"), []
    for _ in range(8):
        rates, (effect, other) = generator.uniform(-1, 1, 1600), generator.normal(0, 0.3, (2, 100))
        views = generator.normal(size=(1600, 100)) + rates[:, None] * effect
        views[60:1000] += rates[60:1000, None] * ((likeness - 1) * effect + (likeness == 0) * other)
        found = []
        for brief in (np.arange(60, 1000), np.arange(0)):
            fits = fit_kinds(jax.random.key(0), attack, views.__getitem__, rates, (np.arange(60), brief), 500)
            found.append(np.corrcoef(scores_of(attack, fits, [views[1000:]]), rates[1000:])[0, 1])
        gains.append(found[0] - found[1])
    assert np.mean(gains) >= least_gain
