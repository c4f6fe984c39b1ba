"""One telling number among thousands of useless ones."""

import numpy as np
import pytest
from scipy.special import logit
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import scale

from jaxcpi.attacks import statements
from jaxcpi.attacks.host_ridge import fit_host_ridge
from jaxcpi.attacks.ridge import PENALTIES


def fleets(plant, low=0.3, high=0.7, models=64):
    generator = np.random.default_rng(0)
    for _ in range(2):
        rates, numbers = generator.uniform(low, high, models), generator.standard_t(3, (models, 5000))
        plant(numbers, rates)
        yield numbers.astype(np.float32), rates


@pytest.mark.parametrize("band", [(0.3, 0.7), (0.0001, 0.1)])
@pytest.mark.parametrize("form", [lambda r: r, logit, np.square, lambda r: 1 / np.sqrt(r), lambda r: 1e4 * (1 - r)])
def test_an_exact_number_is_found_and_read(form, band):
    def plant(numbers, rates):
        numbers[:, 1234] = form(rates)

    shadows, victims = fleets(plant, *band)
    scores = statements.score(statements.fit(None, *shadows), victims[0])
    assert np.corrcoef(scores, victims[1])[0, 1] > 0.99
    suspect = statements.suspect(*shadows)
    assert (suspect.column, suspect.two_sided) == (1234, False) and suspect.explained(*victims) > 0.9


def test_a_variance_is_a_statement_although_it_ranks_no_rates():
    def plant(numbers, rates):
        numbers[:, 7] = rates * (1 - rates)

    shadows, victims = fleets(plant)
    suspect = statements.suspect(*shadows)
    assert (suspect.column, suspect.two_sided) == (7, True) and suspect.explained(*victims) > 0.99


def test_a_rate_that_is_spread_over_two_numbers_is_read():
    def plant(numbers, rates):
        part = np.random.default_rng(len(rates)).uniform(0.4, 0.6, len(rates))
        numbers[:, 3], numbers[:, 900] = part * rates, (1 - part) * rates

    shadows, victims = fleets(plant)
    assert np.corrcoef(statements.score(statements.fit(None, *shadows), victims[0]), victims[1])[0, 1] > 0.999


def test_the_best_of_thousands_of_useless_numbers_explains_nothing():
    shadows, victims = fleets(lambda numbers, rates: None, models=16)
    assert statements.suspect(*shadows).explained(*victims) < 0.5


@pytest.mark.parametrize("features", [20, 300])
def test_the_ridge_is_scikit_learns(features):
    generator = np.random.default_rng(0)
    x = generator.normal(size=(100, features)) * generator.uniform(1, 9, features)
    rates = x[:, :10].sum(axis=1) / 100 + generator.normal(0, 0.05, 100)
    theirs = RidgeCV(100 * PENALTIES.astype(float)).fit(scale(x), rates)
    np.testing.assert_allclose(fit_host_ridge(x, rates)(x), theirs.predict(scale(x)) - rates.mean(), atol=1e-4)
