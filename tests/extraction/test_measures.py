import math

import numpy as np
import pytest
from scipy.stats import entropy

from jaxcpi.extraction.measures import agreement, kl_divergence, membership_inference, parametric_fidelity


def test_agreement_is_the_share_of_equal_labels():
    assert agreement(["a", "b", "b", "c"], ["a", "b", "c", "c"]) == 0.75


def test_kl_divergence_runs_from_the_target_to_the_replica():
    target, replica = np.array([[0.9, 0.1], [0.3, 0.7]]), np.array([[0.5, 0.5], [0.2, 0.8]])
    assert kl_divergence(np.log(target) + 3, np.log(replica)) == pytest.approx(entropy(target, replica, axis=1).mean())


def test_parametric_fidelity_ignores_what_changes_no_label():
    target, unrelated = np.array([[1.0, -1], [0, 0]]), np.array([[0.0, 0], [1, -1]])
    assert parametric_fidelity(target, unrelated) == pytest.approx(math.log(2) / 2)
    assert parametric_fidelity(target, 5 * target + [[2], [7]]) < -20


def test_membership_inference_matches_a_case_worked_out_by_hand():
    # The target ranks the rows 4, 3, 2, 1 and the replica 4, 2, 3, 1. The first two are members.
    target, replica = ([[z, 0] for z in odds] for odds in ([90, 80, 1, -1], [5, 2, 3, 0]))
    found = membership_inference(target, replica, [0, 0, 0, 0], [True, True, False, False])
    assert found._asdict() == {
        "accuracy": 0.5,
        "auc": 0.75,
        "target_accuracy": 1,
        "target_auc": 1,
        "agreement": 0.5,
        "agreement_auc": np.mean([1, 1, 0.5, 1]),
    }


def test_unrelated_models_show_no_membership():
    generator = np.random.default_rng(0)
    target, replica = generator.normal(size=(2, 6000, 3))
    found = membership_inference(target, replica, generator.integers(3, size=6000), np.arange(6000) < 3000)
    np.testing.assert_allclose(found, [0.5, 0.5, 0.5, 0.5, 0.5, 2 / 3], atol=0.025)
