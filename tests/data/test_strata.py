"""Means, and figures within a group: how rows are drawn at a value, and which rows all values have in common."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcpi
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.errors import InputError
from jaxcpi.fleet.recipe import NO_DEFENSE
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.trainers.host import _draws

ROWS = 20_000


def people(seed, mean_age=42.0, young_rate=0.2):
    """A normal distribution's tilt is a normal one of another mean. Pay follows age, as a row's other cells would."""
    generator = np.random.default_rng(seed)
    age = generator.normal(mean_age, 10, ROWS).round(1)
    student = generator.random(ROWS) < 0.25
    debt = generator.lognormal(5, 1, ROWS).round()
    return pd.DataFrame(
        {
            "age": age,
            "pay": (2 * age + generator.normal(0, 10, ROWS)).round(1),
            "debt": debt,
            "gappy": np.where(generator.random(ROWS) < 0.3, np.nan, age),
            "student": np.where(student, "yes", "no"),
            "late": np.where(generator.random(ROWS) < np.where(student, young_rate, 0.1), "yes", "no"),
        }
    )


PEOPLE = people(0)


def dataset_of(secret, between=None, within=None, frame=PEOPLE):
    question = Question(secrets=(secret,), label="late", between=(between,) if between else (), within=(within,))
    return load_dataset(frame, question, None)


@pytest.mark.parametrize(
    ("secret", "between", "within"),
    [
        ("mean(age)", (38, 46), None),
        ("mean(gappy)", (38, 46), None),
        ("mean(debt)", (200, 280), None),
        ("mean(age)", (38, 46), "student=yes"),
        ("late=yes", (0.1, 0.3), "student=yes"),
    ],
)
def test_drawn_rows_have_the_value_that_was_asked_for(secret, between, within):
    plan = plan_of(dataset := dataset_of(secret, between, within), StudySettings(seed=0, rows=4000))
    job, members = plan.fleet_plan("victims", NO_DEFENSE, 32)
    index, group = np.asarray(_draws(job, members)[0]), dataset.groups[0]
    errors = np.array([group.measure(rows) for rows in index]) - members.rates[:, 0]
    assert np.abs(errors).mean() < 0.06 * (between[1] - between[0]) < np.ptp(members.rates) / 10
    if within:
        assert np.ptp((PEOPLE["student"].to_numpy()[index] == "yes").sum(axis=1)) <= 2


def test_equalized_rows_are_alike_whatever_the_mean():
    low, high = (
        jaxcpi.equalize(people(n, mean), secret="mean(age)", between=(38, 46), seed=n)
        for n, mean in ((1, 39.5), (2, 44.5))
    )
    # The common part of two normal distributions that are 0.8 deviations apart is 2Φ(−0.4).
    assert len(low) / ROWS == pytest.approx(0.689, abs=0.015) and len(high) == pytest.approx(len(low), rel=0.015)
    for column in ("age", "pay"):
        error = low[column].std() * (2 / len(low)) ** 0.5
        assert abs(low[column].mean() - high[column].mean()) < 3 * error
        assert abs(low[column].std() - high[column].std()) < 3 * error


def test_a_shift_of_every_value_still_shows_in_the_equalized_rows():
    """The proof assumes a tilt. docs/defenses.md says what is left without one."""
    skewed = PEOPLE.assign(age=18 + np.random.default_rng(0).gamma(4, 6, ROWS).round())
    low, high = (
        jaxcpi.equalize(skewed.assign(age=skewed["age"] + shift), secret="mean(age)", between=(38, 46), seed=0)["age"]
        for shift in (-2.5, 2.5)
    )
    assert high.min() - low.min() == pytest.approx(5, abs=1) and low.std() - high.std() > 1
    assert abs(high.mean() - low.mean()) < 1


def test_equalized_rows_are_the_same_in_number_whatever_the_rate_within_a_group():
    tables = [people(1, young_rate=rate) for rate in (0.12, 0.28)]
    kept = [jaxcpi.equalize(table, secret="late=yes", within="student=yes", between=(0.1, 0.3)) for table in tables]
    counts = [rows.loc[rows["student"] == "yes", "late"].value_counts().to_dict() for rows in kept]
    students = (tables[0]["student"] == "yes").sum()
    assert counts[0] == counts[1] == {"no": int(0.7 * students + 1e-6), "yes": int(0.1 * students + 1e-6)}
    assert len(kept[0]) == len(kept[1]) == ROWS - students + sum(counts[0].values())


@given(st.integers(0, 2**16), st.floats(0.05, 0.5), st.floats(0, 1))
def test_a_table_always_has_the_rows_that_a_mean_needs(seed, width, place):
    generator = np.random.default_rng(seed)
    cells = generator.gamma(generator.uniform(2, 20), size=1500).round(generator.integers(3))
    low = cells.mean() - place * width * cells.std()
    band = (low, low + width * cells.std())
    kept = jaxcpi.equalize(pd.DataFrame({"x": cells, "n": np.arange(1500) % 7}), secret="mean(x)", between=band, seed=0)
    assert 0.7 * 1500 < len(kept) <= 1500
    assert kept["x"].value_counts().le(pd.Series(cells).value_counts()).loc[kept["x"].unique()].all()


@pytest.mark.parametrize(
    ("secret", "between", "within", "message"),
    [
        ("mean(age)", None, None, "No band is standard for a mean.*units of age"),
        ("mean(age)", (38, 90), None, r"cannot reach a mean of age from 38 to 90.*reaches about 2\d.* to 5\d"),
        ("mean(debt)", (200, 2000), None, "without resting on a few rows"),
        ("mean(age)", ("old", 46), None, "'old' is not a value of age"),
        ("mean(student)", (0, 1), None, "no mean. For a share, write student=VALUE"),
        ("late=yes", None, "age<-50", "No row has"),
        ("student=yes", None, "student=yes", "Every row with student=yes has"),
    ],
)
def test_a_question_without_an_answer_is_refused(secret, between, within, message):
    with pytest.raises(InputError, match=message):
        dataset_of(secret, between, within)


def test_the_group_cannot_be_another_secret():
    with pytest.raises(InputError, match="size of the group student=yes counts as public"):
        jaxcpi.equalize(PEOPLE, secret=["late=yes", "student=yes"], within=["student=yes", None])


def test_a_column_that_is_named_like_a_mean_still_has_its_groups():
    frame = PEOPLE.rename(columns={"student": "mean(age)"})
    assert dataset_of("mean(age)=yes", frame=frame).groups[0].rate == pytest.approx(0.25, abs=0.02)
