import gzip
import io
import tarfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcpi.errors import InputError
from jaxcpi.tables import limits
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_table


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "table", ReadOptions(**options))

    return read


def column(values, name="v"):
    return f"{name};y\n" + "".join(f"{value};{'ab'[row % 2]}\n" for row, value in enumerate(values))


def listed(table, name="v"):
    return [None if pd.isna(value) else value for value in table.frame[name]]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["$5", "($6.50)", "-$7", "8-"], [5, -6.5, -7, -8]),
        (["1 234,5", "−2,25", "1e3"], [1234.5, -2.25, 1000]),
        (["5%", "12.5 %", "0"], [0.05, 0.125, 0]),
        (["5 kg", "unknown", "7"], [5, None, 7]),
        (["1", "inf", "#DIV/0!"], [1, None, None]),
        (["01234", "98765", "01234"], ["01234", "98765", "01234"]),
        ([10**17, 10**17 + 1], [str(10**17), str(10**17 + 1)]),
        (["Yes", "yes ", "Yes", "TRUE", "no", "N", "no"], ["Yes"] * 4 + ["no"] * 3),
        (["ON", "NO", "SI"], ["ON", "NO", "SI"]),
        (["d'Azur", "d’Azur", "d'Azur", "e\u0301te\u0301", "été"], ["d'Azur"] * 3 + ["été"] * 2),
        (["+", "-", "+"], ["+", "-", "+"]),
        (["31/01/2024", "01/02/2024"], [pd.Timestamp(2024, 1, 31), pd.Timestamp(2024, 2, 1)]),
        (["1/31/24 12:05 AM", "2/1/24 1:00 PM"], [pd.Timestamp(2024, 1, 31, 0, 5), pd.Timestamp(2024, 2, 1, 13)]),
        (["2024-01-01 10:00:00 CET", "2024-01-01T10:00+02:00"], [pd.Timestamp(2024, 1, 1, 10)] * 2),
    ],
)
def test_values_are_read_as_they_were_meant(read, written, expected):
    assert listed(read(column(written))) == expected


def test_long_integers_in_a_frame_stay_apart():
    assert listed(read_table(pd.DataFrame({"v": [10**17, 10**17 + 1]}))) == [str(10**17), str(10**17 + 1)]


@pytest.mark.parametrize(
    "content",
    [
        "sep=;\na;b;c\n1;x;2\n3;y;4\n5;x;6\n",
        "Report,,\n,,\na,b,c\n1,x,2\n,,\n3,y,4\na,b,c\n5,x,6\nTotal,,12\n",
        "a,b,c,\n(kg),,(m),\n1,x,2,\n3,y,4,\n5,x,6,\nSource: our own books\n",
        "a b  c\n1 x 2\n3  y 4\n5 x 6",
        'a, b, c\n1, "x", 2\n3, "y", 4\n5, "x", 6\n',
        '"a,b,c"\n"1,x,2"\n"3,""y"",4"\n"5,x,6"\n',
        "| a | b | c |\n|---|:-:|---|\n| 1 | x | 2 |\n| 3 | y | 4 |\n| 5 | x | 6 |\n",
        '```json\n// rows\n{"a":1,"b":"x","c":2}\n{"c":4,"b":"y","a":3},\n{"a":5,"b":"x","c":"6"}\n```\n',
        '{"count":3,\n"rows":[{"a":1,"b":"x","c":2},{"a":3,"b":"y","c":4},{"a":5,"b":"x","c":6}]}',
    ],
)
def test_what_surrounds_a_table_is_passed_over(read, content):
    assert read(content).frame.to_dict("list") == {"a": [1, 3, 5], "b": ["x", "y", "x"], "c": [2, 4, 6]}


@pytest.mark.parametrize(
    ("content", "names", "rows"),
    [
        ('{"a": 1, "b": "x"}\n', ["a", "b"], 1),
        ("city name\nNew York\nSan Diego\n", ["city name"], 2),
        ("400,410,420,label\n" + "1.5,2.2,3.1,a\n2.1,3.2,4.4,b\n" * 5, ["400", "410", "420", "label"], 10),
        ("1,a\n2,b\n" * 5, ["column1", "column2"], 10),
        ("a,b\nunknown,\n1,y\n2,x\n", ["a", "b"], 3),
        (",a,a\n0,1,2\n1,3,4\n", ["index", "a", "a_2"], 2),
        ('a,b\n1,"two\nlines"\n2,x\n', ["a", "b"], 2),
    ],
)
def test_the_header_is_found_and_no_row_is_lost(read, content, names, rows):
    table = read(content)
    assert (list(table.kinds), len(table)) == (names, rows)


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        (column(["1.234", "2.345"]), "--decimal", {"decimal": ","}, 1234),
        (column(["1,234", "2,345"]), "--decimal", {"decimal": ","}, 1.234),
        (column(["01/02/2024", "03/04/2024"]), "--date-order", {"date_order": "mdy"}, pd.Timestamp(2024, 1, 2)),
        (column(["Москва", "Тверь"]).encode("cp1251"), "cp1251 'Москва'", {"encoding": "cp1251"}, "Москва"),
        (column(["北京市", "上海市"]).encode("gbk"), "gb18030 '北京市'", {"encoding": "gb18030"}, "北京市"),
        (column(["about 4", *range(20)]), "row 1 .* --missing 'about 4'", {"missing": ["about 4"]}, None),
        (column(["5 kg", "6 lb"]), "mixes the units", {"kinds": {"v": "category"}}, "5 kg"),
        (column(["7", "5%", "6%"]), "percentages, but row 1", {"missing": ["7"]}, None),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, content, message, options, first):
    with pytest.raises(InputError, match=message):
        read(content)
    assert listed(read(content, **options))[0] == first


@pytest.mark.parametrize(
    ("content", "notice", "kind"),
    [
        (column([f"P{row}" for row in range(30)]), "an identifier", "ignored"),
        (column([f"a note about row {row}" for row in range(30)]), "free text", "ignored"),
        (column(["x" * 200_000, "y"]), "free text", "ignored"),
        (column([45292, 45300]), "v=date", "number"),
        (column([20240101, 20240109]), "v=date", "number"),
        (column(["15/03/55", "16/04/75"]), "1969 to 2068", "date"),
        (column(["NA", "US", "DE"]), "--not-missing", "category"),
        ("v,y\n1,a\n,\n2,b\n", "1 empty row", "number"),
    ],
    ids=range(8),
)
def test_a_judgment_comes_with_a_notice(read, content, notice, kind):
    table = read(content)
    assert table.kinds["v"] == kind
    assert notice in " ".join(table.notices)


def test_options_overrule_the_readers_judgment(read):
    dates = read(column([45292, 20240109]), kinds={"V": "date"})
    assert listed(dates) == [pd.Timestamp(2024, 1, 1), pd.Timestamp(2024, 1, 9)]
    assert listed(read(column(["NA", "US"]), not_missing=["NA"])) == ["NA", "US"]
    assert listed(read("junk,1\nx,2\ny,3\n", skip_rows=1, header=False, columns=["k", "v"])) == [2, 3]


def test_a_workbook_with_two_tables_needs_a_sheet(read):
    book = io.BytesIO()
    with pd.ExcelWriter(book) as writer:
        for year in (2023, 2024):
            pd.DataFrame({"v": [year, 1], "y": ["a", "b"]}).to_excel(writer, sheet_name=f"Y{year}", index=False)
    with pytest.raises(InputError, match="--sheet"):
        read(book.getvalue())
    assert listed(read(book.getvalue(), sheet="y2024")) == [2024, 1]


def tar():
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as file:
        file.addfile(tarfile.TarInfo("table.csv"))
    return archive.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 has 2 value"),
        ('a,b\n1,"x\n2,y\n3,"z"\n4,w\n', "Line 2 opens a quote"),
        ('{"a": 1}\n{"a": \n', "Line 2 is not valid JSON"),
        ("<!DOCTYPE html><html>", "web page"),
        (gzip.compress(b"a,b\n1,2\n" * 99)[:-12], "cut short"),
        (b"PAR1\x15 and nothing more", "Parquet file is damaged"),
        (b"\xd0\xcf\x11\xe0" + bytes(range(256)), "not a workbook, or it is damaged"),
        (tar(), "tar archive"),
        (",,\0,", "empty"),
    ],
    ids=range(11),
)
def test_a_broken_file_gets_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_input_past_a_limit_is_refused(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="10,000,000 rows"):
        read(gzip.compress(b"1,2\n" * 10**6, 1) * 100)
    with pytest.raises(InputError, match="5,000 columns"):
        read("1," * 5001 + "1\n")
    with pytest.raises(InputError, match="5,000 columns"):
        read_table(pd.DataFrame(np.zeros((1, 5001))))
    with pytest.raises(InputError, match="16 MB"):
        read(gzip.compress(b"a" * 10**6) * 100)
    monkeypatch.setattr(limits, "MOST_BYTES", 1000)
    for content in (b"1,2\n" * 999, gzip.compress(b"1,2\n" * 999)):
        with pytest.raises(InputError, match="GB unpacked"):
            read(content)


PIECES = [*',;\t|"\n\n\r #-{}[]:%', "a", "b", "1", "2.5", "1,234", "NA", "yes", "2024-01-31", "1/2/03", "é", "\0"]


@settings(max_examples=200)
@given(st.lists(st.sampled_from(PIECES), max_size=40))
def test_any_text_gives_a_table_or_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "any"
    path.write_bytes("".join(pieces).encode())
    try:
        table = read_table(path)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert len(table) > 0
        assert list(table.frame) == list(table.kinds)


def test_bank_is_read_as_pandas_reads_it(public_data):
    expected = pd.read_csv(public_data / "bank-full.csv.gz", sep=";")
    table = read_table(public_data / "bank-full.csv.gz")
    pd.testing.assert_frame_equal(table.frame.astype(expected.dtypes), expected)
    assert table.notices == ()


def test_the_census_test_file_is_read_as_it_is(public_data):
    path = public_data / "adult.test.gz"
    expected = pd.read_csv(path, skiprows=1, header=None, skipinitialspace=True, na_values="?")
    expected.columns = [f"column{place + 1}" for place in expected.columns]
    pd.testing.assert_frame_equal(read_table(path).frame.astype(expected.dtypes), expected)
