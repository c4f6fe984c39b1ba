import numpy as np
import pytest
from scipy.special import expit, softmax
from scipy.stats import norm
from sklearn.metrics import roc_auc_score

from jaxcpi.attacks.membership import (
    cross_validated_ratios,
    fit_membership_test,
    member_share,
    membership_statistic,
    paired_memberships,
    smallest_answer,
)
from jaxcpi.attacks.membership_roc import roc_curve
from jaxcpi.study.partner.single_rows import membership_leak


def simulated(seed, shift, pairs=32, rows=200):
    """Rows differ far more from each other than training on one moves it."""
    generator = np.random.default_rng(seed)
    member = paired_memberships(generator, pairs, rows)
    return 10 * generator.normal(size=rows) + shift * member + generator.normal(size=member.shape), member


def test_the_statistic_is_the_true_class_log_odds_or_a_regressions_residual():
    probabilities, labels = softmax(np.random.default_rng(0).normal(size=(2, 5, 3)), axis=-1), np.array([0, 2, 1, 1, 0])
    own = probabilities[:, np.arange(5), labels]
    assert membership_statistic(probabilities, labels, 1e-30) == pytest.approx(np.log(own / (1 - own)))
    predictions = np.array([[0.5, -2.0]])
    answers = np.stack([expit(-predictions), expit(predictions)], axis=-1)
    assert membership_statistic(answers, np.array([1.0, 1.0]), 1e-30) == pytest.approx(predictions - 1)


def test_a_probability_of_zero_counts_as_half_a_vote():
    assert smallest_answer(np.array([0, 0.01, 0.99, 1])) == 0.005


def test_the_attack_comes_near_the_best_possible_one():
    leak = membership_leak(np.random.default_rng(0), *simulated(0, 2.0), training_rows=1)
    assert leak.auc == pytest.approx(norm.cdf(2 / 2**0.5), abs=0.015)
    assert leak.tpr_at_1pct_fpr == pytest.approx(norm.cdf(2 + norm.ppf(0.01)), abs=0.08)
    assert leak.auc_interval[0] < leak.auc < leak.auc_interval[1] < leak.auc + 0.02


def test_models_that_never_saw_the_rows_are_at_chance():
    statistics, member = simulated(1, 0.0)
    leak = membership_leak(np.random.default_rng(0), statistics, member, 1)
    assert leak.auc_interval[0] < 0.5 < leak.auc_interval[1]
    assert roc_curve(cross_validated_ratios(np.ones_like(statistics), member), member).auc == 0.5


def test_a_row_that_no_reference_was_trained_on_gives_no_evidence():
    statistics, member = simulated(2, 2.0, rows=3)
    member[:, 0] = False
    ratios = fit_membership_test(statistics, member).log_ratios(statistics)
    assert not ratios[:, 0].any() and ratios[:, 1:].all()


def test_the_share_of_members_is_estimated_without_a_pull_toward_a_half():
    generator = np.random.default_rng(3)
    statistics = 2.0 * (generator.random((1, 20_000)) < 0.8) + generator.normal(size=20_000)
    assert member_share(2 * statistics - 2)[0] == pytest.approx(0.8, abs=0.015)


def test_the_auc_counts_ties_as_scikit_learn_does():
    generator = np.random.default_rng(4)
    member = generator.random(500) < 0.3
    scores = generator.integers(4, size=500) + member
    assert roc_curve(scores, member).auc == pytest.approx(roc_auc_score(member, scores))
