import numpy as np
import pandas as pd
import pytest

from jaxcpi.data.secret import parse_secret
from jaxcpi.errors import InputError
from jaxcpi.tables.read import read_table

TABLE = read_table(
    pd.DataFrame(
        {
            "Home Loan": ["yes", "no", "yes", None],
            "age": [30, 50, 70, np.nan],
            "income": [">50K.", "<=50K.", "<=50K.", ">50K."],
            "ward": ["A, east", "B", "C", "A"],
            "a=b": [0, 1, 1, 0],
            "seen": pd.to_datetime(["2024-01-01 09:00", "2024-01-02 00:00", "2023-05-05 00:00", None]),
            "share": ["4%", "6%", "150%", "0%"],
            "points": [4, 6, 150, 0],
            "blank": [None] * 4,
        }
    )
)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("Home Loan=yes", [0, 2]),
        ("home_loan = TRUE", [0, 2]),
        ("age>50", [2]),
        ("age>=50", [1, 2]),
        ("age<50", [0]),
        ("age=30,70", [0, 2]),
        ("income=>50K", [0, 3]),
        ("income=<=50k", [1, 2]),
        ("ward=A, east,C", [0, 2]),
        ("ward=A,B", [1, 3]),
        ("a=b=yes", [1, 2]),
        ("seen=2024-01-01", [0]),
        ("seen>2024-01-01", [1]),
        ("share>5%", [1, 2]),
        ("points>5%", [1, 2]),
    ],
)
def test_a_secret_picks_its_rows_and_so_does_its_own_text(text, rows):
    secret = parse_secret(text, TABLE)
    assert np.flatnonzero(secret.mask(TABLE)).tolist() == rows
    assert parse_secret(secret.text, TABLE) == secret


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("age", "COL=VALUE"),
        ("agee>5", "Did you mean 'age'"),
        ("Home Loan=yess", "Did you mean 'yes'"),
        ("ward>B", "holds categories"),
        ("age>old", "holds numbers"),
        ("age>nan", "holds numbers"),
        ("age=49", "nearest is 50"),
        ("age=", "nothing after"),
        ("age!=30", "cannot use !="),
        ("seen>2024-02-30", "holds dates"),
        ("blank=1", "left out as empty"),
    ],
)
def test_a_bad_secret_gets_its_cause(text, message):
    with pytest.raises(InputError, match=message):
        parse_secret(text, TABLE)


UNITS = read_table(
    pd.DataFrame({"unit": ["R&D", "R&D", "sales & age>40", "sales"], "P&L": [1, -1, 2, 3], "age": [30, 50, 20, 60]})
)


@pytest.mark.parametrize(
    ("text", "rows", "written"),
    [
        ("unit=R&D", [0, 1], "unit=R&D"),
        ("unit=R&D&age>40", [1], "unit=R&D & age>40"),
        ("age>25 & P&L>0 & unit=R&D,sales", [0, 3], "age>25 & P&L>0 & unit=R&D,sales"),
        ("age>25 & age<55", [0, 1], "age>25 & age<55"),
        ("unit=sales & age>40", [2], "unit=sales & age>40"),
    ],
)
def test_conditions_are_joined_by_an_ampersand_unless_a_value_holds_it(text, rows, written):
    secret = parse_secret(text, UNITS)
    assert (np.flatnonzero(secret.mask(UNITS)).tolist(), secret.text) == (rows, written)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("unit=R&E & age>40", "no value 'R&E'"),
        ("age>40 & uint=sales", "no column 'uint'"),
        ("age>40 &", "does not say which rows"),
        ("age>40 & mean(age)", "use --within"),
        ("mean(age) & age>40", "use --within"),
    ],
)
def test_a_fault_in_one_condition_is_named(text, message):
    with pytest.raises(InputError, match=message):
        parse_secret(text, UNITS)
