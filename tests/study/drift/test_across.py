import numpy as np
import pandas as pd
import pytest

from jaxcpi.data.dataset import table_dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.slices import cut_slices
from jaxcpi.data.synthetic import credit_book
from jaxcpi.errors import InputError
from jaxcpi.study.drift.across import suggest_across
from jaxcpi.study.drift.public_figures import revealing_figures
from jaxcpi.tables.read import read_table
from scripts.drift import CASES, across, independent, on_loans, periodic_book, shuffled, straight_line, tally
from scripts.remedy import Population, measure

ARREARS = Question(secrets=("arrears=yes",), label="accepts")


@pytest.fixture
def generator():
    return np.random.default_rng(0)


def slices_of(values, least_rows=10):
    table = read_table(pd.DataFrame({"when": values, "other": np.arange(len(values)) % 2}))
    return cut_slices(table, "when", np.arange(len(values)), least_rows)


@pytest.mark.parametrize(("days", "unit", "count"), [(30, "day", 30), (364, "week", 52), (1096, "month", 36)])
def test_dates_are_grouped_by_the_longest_unit_that_gives_enough_slices(generator, days, unit, count):
    dates = generator.permutation(pd.date_range("2024-01-01", periods=days).repeat(10))
    found = slices_of(dates)
    assert (found.unit, len(found.members)) == (unit, count)
    assert np.array_equal(np.sort(np.concatenate(found.members)), np.arange(len(dates)))
    assert all(dates[a].max() < dates[b].min() for a, b in zip(found.members, found.members[1:], strict=False))


@pytest.mark.parametrize(
    "names", [["Nov 2023", "Dec 2023", "Jan 2024", "Feb 2024"], ["Q4 2023", "Q1 2024"], ["week 9", "week 10"]]
)
def test_periods_written_as_text_are_put_in_order_of_time(generator, names):
    assert list(slices_of(generator.permutation(names * 300)).names) == names


def test_a_month_that_comes_back_in_an_ordered_table_is_a_new_period():
    months = ["jan", "apr", "jul", "oct"] * 3
    assert list(slices_of(np.repeat(months, 20)).names) == months


def test_small_periods_are_joined_and_rows_without_one_are_left_out():
    found = slices_of(np.repeat([1, 2, 3, np.nan, 4], [20, 4, 8, 50, 3]))
    assert [len(rows) for rows in found.members] == [20, 15]


def test_many_numbers_are_cut_into_equal_ranges():
    assert {len(rows) for rows in slices_of(np.arange(4800.0)).members} == {100}


def test_a_planted_drift_is_found_and_its_column_named(generator):
    book = periodic_book(generator, 30, independent, 0.3)
    found = on_loans(generator, book).worst
    assert (found.status, found.columns) == ("failed", ("savings",))
    assert 0.6 < found.auc_interval[0] < found.auc <= found.auc_interval[1]
    assert found.values == pytest.approx((book["arrears"] == "yes").groupby(book["period"]).mean().tolist())
    assert on_loans(generator, shuffled(generator, book, "arrears=yes")).worst.status == "held"
    dropped = Question(secrets=("arrears=yes",), label="accepts", drop=("savings",))
    assert across(generator, book, dropped, "period").worst.status != "failed"


def test_a_drift_that_another_secret_fixes_is_no_alarm(generator):
    book = periodic_book(generator, 30, independent, 0.3)
    both = Question(secrets=("arrears=yes", "mean(savings)"), label="accepts", between=((0.3, 0.7), (14_000, 16_000)))
    book["accepts"] = generator.permutation(book["accepts"])
    assert not across(generator, book, both, "period").failed


def test_a_drift_with_a_mean_is_found(generator):
    book = periodic_book(generator, 30, independent, 0.3)
    mean = Question(secrets=("mean(savings)",), label="accepts", between=((14_000, 16_000),))
    found = across(generator, book, mean, "period").worst
    assert found.status == "failed" and "arrears" in found.columns


def test_a_shared_trend_is_neither_an_alarm_nor_a_pass(generator):
    found = on_loans(generator, periodic_book(generator, 30, straight_line, 0.3)).worst
    assert (found.status, found.reason, found.suspects[0]) == ("untested", "may-be-chance", "savings")
    assert found.auc_with_trends > 0.9


def test_few_slices_or_a_steady_rate_leave_it_untested(generator):
    book = periodic_book(generator, 30, independent, 0.3)
    for table, reason in (
        (book.assign(period=book["period"] // 3), "few-slices"),
        (book.assign(period=np.nan), "few-slices"),
        (shuffled(generator, book, None), "steady-secret"),
    ):
        found = on_loans(generator, table).worst
        assert (found.status, found.reason, found.auc) == ("untested", reason, None)


@pytest.mark.parametrize(("column", "words"), [("arrears", "secret's own"), ("accepts", "label"), ("perod", "period")])
def test_a_column_that_cannot_be_meant_is_refused(generator, column, words):
    with pytest.raises(InputError, match=words):
        across(generator, periodic_book(generator, 2, independent, 0), ARREARS, column)


def test_a_likely_column_is_suggested(generator, loans):
    def suggested(table):
        return suggest_across(table_dataset(read_table(table), ARREARS))

    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(generator.integers(700, size=len(loans)), "D")
    assert suggested(loans) is None  # It has four regions, which are too few.
    assert suggested(loans.assign(birth_date=days, opened=days)) == "opened"
    assert suggested(loans.assign(branch_id=generator.integers(20, size=len(loans)))) == "branch_id"


def test_a_revealing_mean_is_named_with_the_error_that_it_leaves(generator):
    book = credit_book(generator, 30_000)
    question = Question(secrets=("default=1",), label="default", between=((0.03, 0.08),))
    found = revealing_figures(table_dataset(read_table(book), question))
    assert found[0].figure == "the mean of score"
    assert not {"amount", "default"} & {each.column for each in found}
    bad, good = (book["score"][book["default"] == side].to_numpy() for side in (1, 0))

    def solved():
        high, low = (generator.choice(rows, size, replace=False).mean() for rows, size in ((bad, 900), (good, 27_600)))
        return (book["score"].mean() - low) / (high - low)

    error = np.mean([abs(solved() - book["default"].mean()) for _ in range(300)])
    assert found[0].error_points == pytest.approx(100 * error, rel=0.15)


@pytest.mark.slow
def test_false_alarms_are_rare():
    cases = [case for case in CASES if case.startswith(("unrelated", "shuffled within"))]
    assert sum(tally(case, 24, 60, seed=7)["failed"] for case in cases) <= 0.05 * 60 * len(cases)


@pytest.mark.slow
def test_fixing_each_sides_mean_risk_closes_the_drift_of_shifted_books():
    population = Population(np.random.default_rng(7), 400_000)
    alone, remedied = measure(population, "shifted", 80, 30_000, 7, ["none", "each side's mean pd"])
    assert alone.error < 0.5 and remedied.error > 0.8 and not remedied.refused
