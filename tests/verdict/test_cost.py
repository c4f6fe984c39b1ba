import numpy as np
import pytest
from scipy.special import expit
from sklearn.metrics import brier_score_loss, log_loss

from jaxcpi.verdict.cost import PairedAnswers, estimate_cost
from jaxcpi.verdict.utility import Truth

POSITIVE = np.array([False, True])


def paired(seed, protected_slopes, weights=None):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(4000, 3))
    old, new = (expit(x @ slopes - 2) for slopes in ([1.0, 0.4, 0.0], protected_slopes))
    truth = Truth((generator.random(4000) < old).astype(int), None, np.ones(4000) if weights is None else weights, {})
    return PairedAnswers(truth, np.column_stack([1 - old, old]), np.column_stack([1 - new, new]), x)


def test_calibration_and_decisions_agree_with_plain_formulas():
    weights = np.random.default_rng(9).random(4000)
    pair = paired(0, [0.5, 0.4, 0.0], weights)
    found, y = estimate_cost([pair], POSITIVE, "abc", True), pair.truth.y
    old, new = pair.unprotected[:, 1], pair.protected[:, 1]
    assert found.calibration["log_loss"] == pytest.approx(log_loss(y, new, sample_weight=weights))
    assert found.calibration["brier"] == pytest.approx(brier_score_loss(y, new, sample_weight=weights))
    at_half = next(each for each in found.decisions if each["cut_off"] == 0.5)
    assert at_half["changed"] == pytest.approx(np.average((old > 0.5) != (new > 0.5), weights=weights))
    assert at_half["recall"][0] == pytest.approx(np.average(old > 0.5, weights=weights * y))


def test_only_a_material_input_that_changes_direction_is_named():
    found = estimate_cost([paired(seed, [1.0, -0.2, 0.1]) for seed in range(3)], POSITIVE, "abc", False)
    assert [each["input"] for each in found.reversed_inputs] == ["b"]


def test_the_interval_widens_where_training_runs_vary():
    def width(slopes):
        pairs = [paired(seed, [1.0, 0.4, slope]) for seed, slope in enumerate(slopes)]
        low, high = estimate_cost(pairs, POSITIVE, "abc", False).cost[0].interval
        return high - low

    assert width([0.0, 0.5, 1.0]) > 4 * width([0.5, 0.5, 0.5])
