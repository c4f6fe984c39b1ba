import csv

import pandas as pd
import pytest

from jaxcpi.errors import InputError
from jaxcpi.tables.read import read_table
from jaxcpi.tables.write import write_rows


def test_chosen_rows_keep_their_spelling_and_numbers_become_plain(tmp_path):
    (tmp_path / "in.csv").write_text("zip;cost;job\n01234;1.234,5;Cook\n99999;(2,5);cook\n01234;;a, b\n")
    write_rows(tmp_path / "out.csv", read_table(tmp_path / "in.csv"), [2, 1, 0, 0])
    expected = 'zip,cost,job\n01234,,"a, b"\n99999,-2.5,cook\n' + "01234,1234.5,Cook\n" * 2
    assert (tmp_path / "out.csv").read_text() == expected
    with pytest.raises(InputError, match="already exists"):
        write_rows(tmp_path / "out.csv", read_table(tmp_path / "in.csv"), [0])


def test_a_spreadsheet_would_run_nothing(tmp_path):
    values = ["=1+1", " +A1", "-2+3", "@SUM(A1)", "\t=A1", "x;=A1", "<b>"]
    write_rows(tmp_path / "out.csv", read_table(pd.DataFrame({"=name": values, "n": -1.5})), range(7))
    text = (tmp_path / "out.csv").read_text()
    names, numbers = zip(*csv.reader(text.splitlines()), strict=True)
    assert names == ("'=name", "'=1+1", "'+A1", "'-2+3", "'@SUM(A1)", "'=A1", "x;=A1", "<b>")
    assert set(numbers) == {"n", "-1.5"}
    assert '"x;=A1"' in text  # A spreadsheet that splits at semicolons must not find a formula either.
