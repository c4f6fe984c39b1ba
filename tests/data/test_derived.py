"""Cells that were computed from the whole table are found, and raw ones are left alone."""

import numpy as np
import pandas as pd
import pytest

import jaxcpi
from jaxcpi.data.derived import derived_columns
from jaxcpi.data.synthetic import loan_book
from jaxcpi.tables.read import read_table

ROWS = 4000
GENERATOR = np.random.default_rng(0)
AGE = pd.Series(GENERATOR.normal(45, 11, ROWS).round())
GAPS = AGE.mask(GENERATOR.random(ROWS) < 0.05)
FLAG = pd.Series(GENERATOR.random(ROWS) < 0.62).astype(float)
JOB = pd.Series(GENERATOR.choice(list("abcde"), ROWS, p=[0.4, 0.3, 0.15, 0.1, 0.05]))
LABEL = (GENERATOR.random(ROWS) < 0.3).astype(int)


def found_in(frame, label=None):
    table = read_table(frame)
    return {each.column: each.how for each in derived_columns(table, table.kinds, np.arange(len(table)), label)}


@pytest.mark.parametrize("saved", [lambda x: x, lambda x: x.astype("float32"), lambda x: x.round(4)])
@pytest.mark.parametrize(
    ("cells", "how"),
    [
        ((AGE - AGE.mean()) / AGE.std(), "standardized"),
        ((GAPS - GAPS.mean()) / GAPS.std(ddof=0), "standardized"),
        ((FLAG - FLAG.mean()) / FLAG.std(ddof=0), "standardized"),
        ((FLAG - FLAG[:3000].mean()) / FLAG[:3000].std(ddof=0), "standardized"),
        (AGE - AGE.mean(), "centered"),
        (FLAG - FLAG.mean(), "centered"),
        (GAPS.fillna(GAPS.mean()), "filled with its mean"),
        (GAPS.fillna(GAPS[:3000].mean()), "filled with its mean"),
        (FLAG.mask(GAPS.isna()).pipe(lambda x: x.fillna(x.mean())), "filled with its mean"),
        (JOB.map(JOB.value_counts()), "encoded by frequency"),
        (JOB.map(JOB.value_counts(normalize=True)), "encoded by frequency"),
        (FLAG.map(FLAG.value_counts(normalize=True)), "encoded by frequency"),
        (AGE.rank(pct=True), "turned into ranks"),
        (pd.Series(LABEL).groupby(JOB).transform("mean"), "encoded by the label's mean"),
    ],
)
def test_a_computed_column_is_named_however_it_was_saved(cells, how, saved):
    assert found_in(pd.DataFrame({"x": saved(cells)}), LABEL) == {"x": how}


@pytest.mark.parametrize("seed", range(10))
def test_raw_columns_raise_no_alarm(seed):
    generator, rows = np.random.default_rng(seed), int(300 * 1.6**seed)
    noise = generator.normal(size=rows)
    frame = loan_book(generator, rows).assign(
        normal=noise,
        rounded=noise.round(3),
        coarse=noise.round(1),
        signs=np.resize([-1.0, 1.0], rows),
        halves=np.resize([-0.5, 0.5], rows),
        doses=np.resize([-1.5, 0, 1.5], rows),
        days=np.arange(rows) % 7,
        scale=generator.integers(1, 6, rows),
        prices=np.where(generator.random(rows) < 0.3, 9.99, generator.uniform(1, 40, rows).round(2)),
        zeros=np.where(generator.random(rows) < 0.8, 0, generator.exponential(50, rows).round(2)),
        shares=generator.choice([0.25, 0.75], rows),
    )
    assert found_in(frame, (frame.accepts == "yes").to_numpy(int)) == {}


@pytest.mark.parametrize("name", ["bank-full.csv.gz", "adult.data.gz"])
def test_published_tables_raise_no_alarm(public_data, name):
    assert found_in(public_data / name) == {}


def test_equalize_claims_no_proof_for_such_a_table():
    frame = pd.DataFrame({"age": GAPS.fillna(GAPS.mean()), "flag": FLAG})
    with pytest.raises(jaxcpi.InputError, match=r"No proof.*'age' was filled with its mean.*raw values"):
        jaxcpi.equalize(frame, secret="flag=1")
