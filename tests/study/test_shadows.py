import numpy as np
import pandas as pd
import pytest
from safetensors.numpy import load_file
from sklearn.metrics import roc_auc_score

import jaxcpi
from jaxcpi.fleet.approximate import Approximation
from jaxcpi.fleet.influence import Solver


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
