"""What published tables hold: codes, people, dates in other languages, old workbooks and large archives."""

import bz2
import datetime
import gzip
import io
import lzma
import unicodedata

import numpy as np
import onnxruntime
import openpyxl
import pandas as pd
import pytest
import xlwt
from babel.dates import format_date
from hypothesis import given
from hypothesis import strategies as st

import jaxcpi
from jaxcpi.data.dataset import Question
from jaxcpi.data.encoder import Encoder, OneHot, Scaled
from jaxcpi.data.inputs import read_inputs
from jaxcpi.data.loading import load_dataset
from jaxcpi.errors import InputError
from jaxcpi.formats.onnx.graph import encoding_graph
from jaxcpi.tables import limits, unpack
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_table
from jaxcpi.tables.sizes import bzip2_passes, stated_xz_size


def read_column(values, name="v", **options):
    return read_table(pd.DataFrame({name: list(map(str, values))}), ReadOptions(**options))


def among(numbers, words, rows):
    return [*numbers[rows:], *np.resize(words, rows)]


DRAWN = np.random.default_rng(0).integers(100, 500, 3000)


@pytest.mark.parametrize("form", ["V{}", "E8{}", "V{}.1", "{}A", "{}b", "AB-{}", "021{}-4307", "I{}"])
@pytest.mark.parametrize("lettered", [1, 2, 19, 25])
@pytest.mark.parametrize("rows", [50, 90, 400])
def test_codes_are_categories_however_many_have_a_letter(form, lettered, rows):
    table = read_column(among(DRAWN, [form.format(10 + code) for code in range(lettered)], rows))
    assert table.kinds["v"] == "category"
    assert "among its numbers, so it was read as categories" in table.notices[0]


@pytest.mark.parametrize(
    ("name", "numbers", "word"),
    [("diag_1", DRAWN, "V57"), ("Ward No", DRAWN, "ICU"), ("homeZip", DRAWN, "K1A 0B1"), ("v", ["007", *DRAWN], "2A")],
)
def test_one_code_with_a_letter_is_enough_where_the_name_or_a_leading_zero_tells(name, numbers, word):
    assert read_column([*numbers, word], name).kinds[name] == "category"


def test_codes_without_any_letter_stay_numbers_and_name_the_flag():
    table = read_column(DRAWN, "postcode")
    assert table.kinds["postcode"] == "number" and "--kind 'postcode=category'" in table.notices[0]


@pytest.mark.parametrize("name", ["amount", "age_at_diagnosis", "lines of code"])
@pytest.mark.parametrize(
    "slips",
    [["12O"], ["l23"], ["Q45"], ["12x"], ["1..5"], ["about 4"], ["45k"] * 5, ["1O0"] * 5, ["1q2", "34e", "w56", "7r"]],
)
def test_a_typing_slip_in_a_quantity_gets_its_message(name, slips):
    with pytest.raises(InputError, match=f"holds numbers, but row 3,001 of the data has '{slips[0]}'"):
        read_column([*DRAWN, *slips], name)


def test_letters_among_signed_numbers_are_no_codes():
    with pytest.raises(InputError, match="holds numbers"):
        read_column(among(DRAWN - 300, ["V10"], 90))


GIVEN = [
    *("michael", "maria", "james", "josé", "anthony", "linda", "kevin", "sarah", "luis", "emma", "david", "karen"),
    *("tavaris", "shanice", "okoro", "marsha", "kwame", "ysidro"),
]
RARE = [first + second for first in ("Ab", "Ez", "Ko", "Wy") for second in ("ara", "enko", "iwe", "ulu")]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("first", GIVEN),
        ("column3", GIVEN),
        ("last", RARE),
        ("Nachname", RARE[:4]),
        ("Prénom", RARE[:4]),
        ("patientName", RARE[:4]),
        ("attending physician", RARE),
        ("v", [f"{last}, {first.title()}" for first, last in zip(GIVEN[:5], RARE, strict=False)]),
        ("v", [f"Dr. {last}" for last in RARE[:4]]),
        ("v", [f"{last}@example.org" for last in RARE]),
        ("v", [f"(555) 010-{1000 + number}" for number in range(9)]),
        ("v", [f"{number} Elm Street" for number in range(1, 9)]),
        ("customer_id", [f"C{number}" for number in range(30)]),
    ],
)
@pytest.mark.parametrize("dtype", ["str", "category"])
def test_a_column_that_points_to_people_is_left_out_until_it_is_asked_for(name, values, dtype):
    frame = pd.DataFrame({name: pd.Series(values * 10, dtype=dtype)})
    table = read_table(frame)
    assert table.kinds[name] == "ignored" and f"Left out as personal data: {name!r}" in table.notices[0]
    asked = read_table(frame, ReadOptions(kinds={name: "category"}))
    assert asked.kinds[name] == "category" and "point to people" in asked.notices[0]


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("Name", ["Iris-setosa", "Iris-versicolor", "Iris-virginica"]),
        ("owner", ["First Owner", "Second Owner", "Third Owner", "Test Drive Car"]),
        ("contact", ["cellular", "telephone", "unknown"]),
        ("phone", ["none", "mobile", "landline"]),
        ("first", ["yes", "no"]),
        ("product_name", RARE),
        ("occupation_father", RARE),
        ("city", ["Charlotte", "Austin", "San Jose", "Victoria", "Tyler", "Eugene", "Leon", *RARE]),
    ],
)
def test_a_column_that_only_sounds_personal_is_kept(name, values):
    table = read_column(values * 10, name)
    assert table.kinds[name] == "category" and "people" not in " ".join(table.notices)


def test_no_first_name_reaches_the_encoder(loans):
    frame = loans.assign(first=np.resize(GIVEN, len(loans)))
    dataset = load_dataset(frame, Question(secrets=("arrears=yes",), label="accepts"), None)
    assert "michael" not in str(dataset.encoder.to_dict()) and "personal data" in " ".join(dataset.notices)


def test_a_stored_encoder_reads_its_columns_as_it_always_did():
    frame = pd.DataFrame({"first": GIVEN, "day": "3. März 2024"})
    parts = [OneHot(name=name, categories=(frame[name][0],), pooled=False, missing=False) for name in frame]
    inputs = Encoder(tuple(parts)).transform(read_inputs(frame, Encoder(tuple(parts))))
    assert inputs[:2].tolist() == [[1, 1], [0, 1]]


def test_the_public_tables_have_no_column_that_points_to_people(public_data):
    for name in ("adult.data.gz", "bank-full.csv.gz"):
        assert "ignored" not in {column["kind"] for column in jaxcpi.inspect(public_data / name)["columns"]}


DAYS = [datetime.date(2023, 12, 25) + datetime.timedelta(11 * step) for step in range(40)]


@pytest.fixture(scope="module")
def days_by_onnx():
    graph, flow = encoding_graph(Encoder((Scaled(name="v", kind="date", mean=19_000.0, scale=1.0, missing=False),)))
    session = onnxruntime.InferenceSession(graph.serialized(flow, 1, {}))
    return lambda texts: session.run(None, {"v": np.array(texts, object)[:, None]})[0][:, 0] + np.float64(19_000)


@pytest.mark.parametrize("language", ["de", "de_AT", "fr", "es", "it", "pt_BR", "nl", "en_US", "en_GB"])
@pytest.mark.parametrize("form", ["medium", "long", "full", "dd-MMM-yy"])
def test_month_names_are_read_as_the_unicode_locales_write_them(language, form, days_by_onnx):
    texts = [format_date(day, form, language) for day in DAYS]
    texts += [text.upper() for text in texts]
    assert read_column(texts).frame["v"].dt.date.tolist() == DAYS * 2
    if texts[0][-4:] == "2023" and not texts[0].replace(".", "").isdigit():
        assert days_by_onnx(texts).tolist() == [(day - datetime.date(1970, 1, 1)).days for day in DAYS * 2]


@pytest.mark.parametrize(
    ("text", "moment"),
    [
        ("1er août 2024", "2024-08-01"),
        ("1er aout 2024 à 14:30", "2024-08-01 14:30"),
        (unicodedata.normalize("NFD", "3 février 2024"), "2024-02-03"),
        ("Mo., 4. Mrz 2024 um 9:05 Uhr", "2024-03-04 09:05"),
        ("mar, 5 de mar. del 2024 a las 18:00", "2024-03-05 18:00"),
        ("Mar 5 2024", "2024-03-05"),
        ("7 juil. 2024", "2024-07-07"),
        ("7 juin 2024", "2024-06-07"),
    ],
)
def test_dates_as_people_type_them_mean_the_same_to_the_reader_and_to_onnx(text, moment, days_by_onnx):
    assert read_column([text]).frame["v"][0] == pd.Timestamp(moment)
    assert days_by_onnx([text])[0] == pytest.approx(pd.Timestamp(moment).timestamp() / 86_400, abs=1e-4)


def old_workbook(rows):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet, as_date = book.add_sheet("Data"), xlwt.easyxf(num_format_str="DD.MM.YYYY")
    for row, values in enumerate(rows):
        for place, value in enumerate(values):
            sheet.write(row, place, value, *[as_date] * isinstance(value, datetime.date))
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_an_xls_workbook_is_read(tmp_path, pack):
    rows = [[1000.5 * row, "été" if row % 2 else "hiver", day] for row, day in enumerate(DAYS)]
    (tmp_path / "t").write_bytes(pack(old_workbook([["Credit data"], [], ["limit", "season", "opened"], *rows])))
    frame = read_table(tmp_path / "t").frame
    assert frame.assign(opened=frame.opened.dt.date).to_numpy().tolist() == rows


def test_a_row_of_placeholders_above_the_names_is_passed_over(tmp_path):
    """As in UCI's workbook of credit card defaults."""
    rows = [[row + 1, 1000 * (row % 7), 1 + row % 2, row % 3 // 2] for row in range(200)]
    head = [["", "X1", "X2", "Y"], ["ID", "LIMIT_BAL", "SEX", "default payment next month"]]
    (tmp_path / "t").write_bytes(old_workbook([*head, *rows]))
    table = read_table(tmp_path / "t")
    assert (list(table.kinds), len(table)) == (head[1], 200)


def test_a_column_of_a_workbook_without_a_header_is_known_by_its_place(tmp_path):
    pd.DataFrame([[1, "a"], [2, "b"]] * 5).to_excel(tmp_path / "t.xlsx", header=False, index=False, startcol=1)
    assert read_table(tmp_path / "t.xlsx").kinds == {"column1": "ignored", "column2": "number", "column3": "category"}


def test_a_stray_cell_in_the_far_corner_is_refused_without_filling_memory(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match="100 million cells"):
        read_table(tmp_path / "t.xlsx")


@given(st.integers(8, 5000))
def test_a_workbook_that_is_cut_short_gives_a_table_or_a_message(tmp_path_factory, length):
    path = tmp_path_factory.getbasetemp() / "cut"
    path.write_bytes(old_workbook([["a", "b"], [1, "x"], [2, "y"]])[:length])
    try:
        assert read_table(path).frame.a.tolist() == [1, 2]
    except InputError as error:
        assert "damaged" in str(error)


@given(st.lists(st.integers(0, 100_000), min_size=1, max_size=4))
def test_an_xz_files_size_is_read_from_its_indexes(sizes):
    assert stated_xz_size(io.BytesIO(b"".join(lzma.compress(bytes(size), preset=0) for size in sizes))) == sum(sizes)


def test_a_bzip2_file_is_judged_by_its_worst_part_and_not_by_its_start():
    digits = np.random.default_rng(0).integers(48, 58, 2_000_000, np.uint8).tobytes()
    assert bzip2_passes(io.BytesIO(packed := bz2.compress(digits, 1)), 1_900_000)
    assert not bzip2_passes(io.BytesIO(packed), len(digits))
    assert not bzip2_passes(io.BytesIO(bz2.compress(bytes(10**7), 1) + packed), 10**7 + len(digits))


@pytest.mark.parametrize("pack", [lzma.compress, bz2.compress])
def test_an_xz_or_bzip2_file_past_the_limit_is_refused_before_it_is_unpacked(tmp_path, monkeypatch, pack):
    (tmp_path / "t").write_bytes(pack((b"1," * 499 + b"1\n") * 500) * 9000)
    monkeypatch.setattr(unpack, "_read_within_limits", lambda *_: pytest.fail("it was unpacked"))
    with pytest.raises(InputError, match="4 GB unpacked"):
        read_table(tmp_path / "t")


def test_a_gzip_file_past_the_limit_is_refused_without_a_look_at_its_quotes(tmp_path, monkeypatch):
    (tmp_path / "t").write_bytes(gzip.compress((b'"1",' * 249 + b'"1"\n') * 10_000) * 401)
    count, minded = unpack._row_ends, set()
    monkeypatch.setattr(unpack, "_row_ends", lambda *given: minded.add(given[2]) or count(*given))
    with pytest.raises(InputError, match="4 GB unpacked"):
        read_table(tmp_path / "t")
    assert minded == {False}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_a_large_file_is_measured_first_and_then_read_whole(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(unpack, "_MOST_UNCHECKED_BYTES", 1000)
    (tmp_path / "t").write_bytes(pack(content := b"a,b\n" + b"1,2\n" * 5000))
    assert unpack.read_bytes(tmp_path / "t") == content


def test_line_ends_inside_quotes_do_not_count_as_rows(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_ROWS", 3000)
    row = b'1,"' + (b"word " * 20 + b"\n") * 10 + b'"\n'
    (tmp_path / "t").write_bytes(gzip.compress(b"a,b\n" + row * 2000))
    assert len(read_table(tmp_path / "t")) == 2000
    (tmp_path / "t").write_bytes(gzip.compress(b"a,b\n" + row * 9000))
    with pytest.raises(InputError, match="3,000 rows"):
        unpack.read_bytes(tmp_path / "t")
