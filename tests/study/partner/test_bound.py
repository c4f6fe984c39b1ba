import numpy as np
import pytest

from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.study.partner.bound import least_error, rows_to_halve


def group_of(loans, secret="arrears=yes", **question):
    return load_dataset(loans[:2000], Question(label="accepts", secrets=(secret,), **question), None).groups[0]


def test_the_least_error_is_that_of_a_simulated_partner_who_applies_bayes_rule(loans):
    generator = np.random.default_rng(0)
    rates = generator.uniform(0.3, 0.7, 200_000)
    outcomes = 100 * generator.binomial(12, 0.3 / (1 - rates)) + generator.binomial(8, 0.3 / rates)
    errors = [np.abs(own - np.median(own)).sum() for own in (rates[outcomes == each] for each in np.unique(outcomes))]
    assert least_error(group_of(loans), 12, 8) == pytest.approx(sum(errors) / len(rates), rel=0.01)


def test_the_rows_that_halve_the_error_are_the_fewest_that_do(loans):
    group = group_of(loans)
    rows, inside = rows_to_halve(group)
    assert least_error(group, 0, 0) == pytest.approx(0.1, rel=1e-3)
    assert least_error(group, rows - inside, inside) <= 0.05
    assert all(least_error(group, rows - 1 - own, own) > 0.05 for own in range(rows))


def test_with_two_worlds_it_takes_rows_until_one_is_probably_dropped(loans):
    # In the high world, none of k rows is dropped with probability 0.9^k, and that is the only way to be wrong.
    assert rows_to_halve(group_of(loans, worlds=(0.09, 0.1))) == (7, 7)


def test_a_side_that_is_never_selected_tells_nothing(loans):
    assert rows_to_halve(group_of(loans, between=((0, 0.1),))).inside == 0
    assert rows_to_halve(group_of(loans, between=((0, 1),))) is None


def test_a_narrower_band_takes_more_rows_and_a_mean_has_a_bound_too(loans):
    assert rows_to_halve(group_of(loans, between=((0.39, 0.41),))).rows > 10 * rows_to_halve(group_of(loans)).rows
    assert 1 < rows_to_halve(group_of(loans, "mean(age)", between=((43, 47),))).rows < 100
