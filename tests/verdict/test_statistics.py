import math

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.metrics import roc_auc_score

from jaxcpi.attacks.registry import ATTACKS
from jaxcpi.data.band import choose_band
from jaxcpi.study.audit.finding import n_leaked
from jaxcpi.verdict.auc import auc, leak_auc
from jaxcpi.verdict.headline import blend, calibrate, choose_headline
from jaxcpi.verdict.interval import PoolSize, Uncertainty, uncertainty
from jaxcpi.verdict.rule import to_settle, verdict_of
from jaxcpi.verdict.utility import task_aucs

BAND = choose_band(0.5)


def test_the_auc_is_that_of_scikit_learn_with_ties_and_several_classes():
    generator = np.random.default_rng(0)
    scores, rates = generator.integers(9, size=200).astype(float), generator.uniform(0, 0.15, 200)
    assert auc(scores, rates > 0.05) == pytest.approx(roc_auc_score(rates > 0.05, scores))
    three = choose_band(0.1, ("0%", "15%"), thresholds=("5%", "10%"))
    assert leak_auc(scores, rates, three) == pytest.approx(
        np.mean([roc_auc_score(rates > c, scores) for c in (0.05, 0.1)])
    )
    answers, y = generator.dirichlet(np.ones(3), 200), generator.integers(3, size=200)
    assert task_aucs(answers[None], y)[0] == pytest.approx(roc_auc_score(y, answers, multi_class="ovr"))


def simulated_audit(generator, worlds, pool, spreads, shift):
    """Scores to which each training row adds its own amount. Rows from a finite pool bring that pool's means along."""
    rates = np.resize(worlds, 250)
    counts = pool.rows * np.stack([rates, 1 - rates], axis=1)
    spreads = np.array(spreads) / np.sqrt(pool.rows)
    means = generator.normal(size=2) * spreads / np.sqrt([pool.inside, pool.outside])
    by_rows = counts @ means + np.sqrt(counts @ spreads**2) * generator.normal(size=250)
    scores = np.repeat(by_rows + shift * (rates > np.mean(worlds)), 2) + generator.normal(size=500)
    truth = norm.cdf(shift / math.sqrt((1 + counts[:2] @ spreads**2).sum()))
    return scores, np.repeat(rates, 2), truth


@pytest.mark.parametrize(
    ("worlds", "pool", "spreads", "shift"),
    [
        ((0.4, 0.6), PoolSize(10_000, 8000, 6500), (1, 1), 0),
        ((0.4, 0.6), PoolSize(2000, 400, 500), (1, 1), 1.5),
        ((0.01, 0.09), PoolSize(10_000, 260, 14_000), (4, 0.5), 1),
    ],
)
def test_the_interval_covers_the_truth_where_one_that_ignores_the_pool_does_not(worlds, pool, spreads, shift):
    generator, band, covered = np.random.default_rng(0), choose_band(0.5, worlds=worlds), []
    for _ in range(300):
        scores, rates, truth = simulated_audit(generator, worlds, pool, spreads, shift)
        intervals = (uncertainty(scores, rates, band, size).interval(0.95) for size in (pool, None))
        covered.append([low <= truth <= high for low, high in intervals])
    ours, textbook = np.mean(covered, axis=0)
    assert 0.92 <= ours <= 0.99
    assert textbook < 0.75


@pytest.mark.parametrize("scores", [np.zeros(200), np.repeat(np.linspace(0.3, 0.7, 100), 2)])
def test_tied_or_perfect_scores_still_get_an_interval_with_width(scores):
    found = uncertainty(scores, np.repeat(np.linspace(0.3, 0.7, 100), 2), BAND, PoolSize(1000, 500, 500))
    low, high = found.interval(0.95)
    assert 0 <= low < high <= 1 and low <= found.auc <= high


@pytest.mark.parametrize(
    ("interval", "verdict"),
    [
        ((0.51, 0.9), "leaks"),
        ((0.51, 0.58), "leaks"),
        ((0.1, 0.3), "leaks"),
        ((0.45, 0.59), "no-leak-found"),
        ((0.49, 0.61), "inconclusive"),
        ((0.19, 0.52), "inconclusive"),
    ],
)
def test_the_verdict_follows_the_interval(interval, verdict):
    assert verdict_of(interval, 0.6) == verdict


def test_what_is_said_to_settle_an_audit_does():
    few_models, few_rows = Uncertainty(0.53, 0.15, 0.02, 0.3), Uncertainty(0.53, 0.05, 0.3, 0.3)
    for found, needs in ((few_models, "models"), (few_rows, "rows")):
        advice = to_settle(found, 0.95, 0.6, victims=200, table_rows=3000)
        after = found._replace(
            victims_error=found.victims_error * math.sqrt(200 / advice.victims),
            pool_error=found.pool_error * math.sqrt(3000 / (advice.rows or 3000)),
        )
        assert advice.needs == needs
        assert [verdict_of(each.interval(0.95), 0.6) for each in (found, after)] == ["inconclusive", "no-leak-found"]


def test_n_leaked_inverts_the_bound_on_accuracy():
    bound = 0.5 + math.sqrt(1 - (0.6 / 0.8) ** 7) / 2
    assert n_leaked(bound, 0.2, 0.4) == pytest.approx(7)
    assert n_leaked(0.45, 0.2, 0.4) == 0


def test_only_a_reversible_score_is_read_backward():
    rates = np.linspace(0.3, 0.7, 101)
    reading = calibrate(-(rates**3), rates, BAND, reversible=True)
    assert reading.sign == -1
    np.testing.assert_allclose(reading.estimate(-(rates**3)), rates, atol=1e-9)
    assert calibrate(-(rates**3), rates, BAND).sign == 1
    scores = {"usual": np.sin(99 * rates), "wrong": -rates}
    assert [choose_headline(scores, rates, BAND, "usual", which) for which in ([], ["wrong"])] == ["usual", "wrong"]


def test_a_selection_pool_whose_quirks_reverse_the_leak_does_not_reverse_the_blend():
    generator = np.random.default_rng(0)
    rates, noise = generator.uniform(0.3, 0.7, 2000), generator.normal(0, 0.15, (2000, 2))
    mix = blend({"probes": noise[:, 0] - 0.3 * rates, "kl": noise[:, 1] - 0.3 * rates}, rates, ["probes"])
    victims = {"probes": noise[:, 0] + rates - 0.65, "kl": noise[:, 1] + rates - 0.65}
    assert leak_auc(mix(victims), rates, BAND) > 0.8
    lucky = {"usual": noise[:, 0] - 0.3 * rates, "other": noise[:, 1]}
    assert choose_headline(lucky, rates, BAND, "usual") == "usual"


def test_the_blend_beats_its_parts_and_is_not_diluted_by_noise():
    generator = np.random.default_rng(0)
    rates = generator.uniform(0.3, 0.7, 4400)
    scores = generator.normal(0, 0.15, (4400, 12)) + np.outer(rates, [1, 1] + [0] * 10)
    selection, victims = (dict(zip(ATTACKS, part.T, strict=False)) for part in (scores[:400], scores[400:]))
    blended = leak_auc(blend(selection, rates[:400], ["probes"])(victims), rates[400:], BAND)
    assert blended > leak_auc(scores[400:, 0], rates[400:], BAND) + 0.04
    assert blended > leak_auc(scores[400:, 0] + scores[400:, 1], rates[400:], BAND) - 0.005
