import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcpi.data.band import choose_band, spread_rates
from jaxcpi.data.dataset import table_dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.pools import FEWEST_ROWS, split_pools
from jaxcpi.data.synthetic import loan_book
from jaxcpi.errors import InputError
from jaxcpi.tables.read import read_table


@pytest.mark.parametrize(
    ("rate", "low", "high"), [(0.018, 0, 0.1), (0.1, 0.1, 0.3), (0.556, 0.3, 0.7), (0.69, 0.3, 0.7), (0.95, 0.9, 1)]
)
def test_without_a_band_the_standard_one_is_taken(rate, low, high):
    band = choose_band(rate)
    assert (band.low, band.high, band.standard) == (low, high, True)


def test_worlds_and_thresholds():
    worlds = choose_band(0.02, worlds=("9%", 0.01))
    assert worlds.thresholds == (0.05,)
    assert set(spread_rates(np.random.default_rng(0), [worlds], 20).ravel()) == {0.01, 0.09}
    three = choose_band(0.02, ("0%", "15%"), thresholds=("5%", "10%"))
    assert three.classify(np.float32([0.01, 0.05, 0.07, 0.14])).tolist() == [0, 0, 1, 2]


@pytest.mark.parametrize(
    ("given_", "message"),
    [
        ({"between": ("70%", "30%")}, "upside down"),
        ({"between": (30, 70)}, "Did you mean 30%"),
        ({"between": ("nan", 1)}, "not a rate"),
        ({"worlds": ("1%", 0.01)}, "two or more"),
        ({"thresholds": ("80%",)}, "not inside"),
        ({"between": (0, 1), "worlds": (0, 1)}, "not both"),
    ],
)
def test_a_bad_band_names_its_fault(given_, message):
    with pytest.raises(InputError, match=message):
        choose_band(0.5, **given_)


def test_rates_are_even_independent_and_the_same_at_a_larger_count():
    bands = [choose_band(0.5), choose_band(0.2)]
    few, many = (spread_rates(np.random.default_rng(1), bands, count) for count in (50, 400))
    np.testing.assert_array_equal(few, many[:50])
    cells, _, _ = np.histogram2d(*many.T, bins=2, range=[(0.3, 0.7), (0.1, 0.3)])
    assert cells.sum() == 400 and np.abs(cells - 100).max() <= 5


@given(st.integers(FEWEST_ROWS, 400), st.integers(FEWEST_ROWS, 400), st.integers(0, 99))
def test_pools_never_overlap_and_each_has_both_sides(inside, outside, seed):
    generator = np.random.default_rng(seed)
    cell = generator.permutation(np.repeat([1, 0], [inside, outside]))
    pools = split_pools(generator, cell, generator.integers(3, size=len(cell)))
    assert sorted(np.concatenate(pools)) == list(range(len(cell)))
    assert all(np.bincount(cell[rows]).min() >= 3 for rows in pools)


def test_the_audits_encoder_does_not_follow_the_true_rate():
    def scaled_mean(keep_old):
        frame = loan_book(np.random.default_rng(0), 20_000)
        frame = frame[(frame.age <= 45) | (np.arange(len(frame)) % 10 < keep_old)]
        dataset = table_dataset(read_table(frame), Question(secrets=("age>45",), label="accepts"))
        return dataset.encoder.parts[0].mean, frame.age.mean()

    (ours_low, real_low), (ours_high, real_high) = scaled_mean(5), scaled_mean(10)
    assert real_high - real_low > 2
    assert abs(ours_high - ours_low) < 0.15
