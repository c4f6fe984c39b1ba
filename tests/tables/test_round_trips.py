"""Random tables, saved in the ways that people save them, must be read back as they were made."""

import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcpi.tables.read import read_table
from jaxcpi.tables.write import write_rows

WORDS = ["Zürich", "São Paulo", "a, b", "c;d", 'say "hi" now', "<b>bold</b>", "x|y", "blue-collar", "l'été", "#1 fan"]
NAMES = ["âge", "net cost", "Région", "seen, last", "a;b", "flag", "<i>", "score (z)"]


@st.composite
def tables(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows = draw(st.integers(25, 60))
    makers = {
        "whole": lambda: pd.Series(rng.integers(-900, 900, rows), dtype=float),
        "money": lambda: pd.Series(rng.uniform(-2e6, 2e6, rows).round(2)),
        "word": lambda: pd.Series(rng.choice(rng.choice(WORDS, 4, replace=False), rows), dtype="str"),
        "date": lambda: pd.Series(np.datetime64("1995-01-01") + rng.integers(0, 9000, rows), dtype="datetime64[s]"),
    }
    kinds = ["money", *draw(st.lists(st.sampled_from(list(makers)), min_size=1, max_size=5))]
    columns = [makers[kind]() for kind in kinds]
    if draw(st.booleans()):
        columns[1:] = [column.mask(rng.random(rows) < 0.15) for column in columns[1:]]
    frame = pd.DataFrame(dict(zip(rng.permutation(NAMES).tolist(), columns, strict=False)))
    return frame[rng.permutation(frame.columns)]


def assert_same(table, frame):
    kinds = {name: {"f": "number", "M": "date"}.get(frame[name].dtype.kind, "category") for name in frame}
    assert list(table.kinds.items()) == list(kinds.items())
    read = table.frame.astype({name: "str" for name in kinds if kinds[name] == "category"})
    pd.testing.assert_frame_equal(read, frame, check_exact=True, check_column_type=False)


def zipped(data):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("table.csv", data)
    return archive.getvalue()


@settings(max_examples=80)
@given(
    frame=tables(),
    separator=st.sampled_from(",;\t|"),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    marks=st.sampled_from([("", "."), (",", "."), ("", ","), (".", ","), (" ", ","), ("'", ".")]),
    date=st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y-%m-%dT%H:%MZ"]),
    missing=st.sampled_from(["", "NA", "?", "null", "#N/A", "NaN"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    title=st.sampled_from([[], [["Quarterly export"], []], [["# made by a script"]]]),
    padding=st.sampled_from(["", " "]),
    pack=st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress, zipped]),
)
def test_delimited_text(
    tmp_path_factory, frame, separator, end, encoding, marks, date, missing, quoting, title, padding, pack
):
    def spell(value):
        if pd.isna(value):
            return missing
        if isinstance(value, float):
            return f"{value:,.2f}".removesuffix(".00").translate({ord(","): marks[0], ord("."): marks[1]})
        return padding + (value if isinstance(value, str) else value.strftime(date)) + padding

    text = io.StringIO()
    rows = [*title, list(frame), *([spell(value) for value in row] for row in frame.to_numpy(object)), []]
    csv.writer(text, delimiter=separator, lineterminator=end, quoting=quoting).writerows(rows)
    path = tmp_path_factory.mktemp("text") / "table"
    path.write_bytes(pack(text.getvalue().encode(encoding)))
    assert_same(read_table(path), frame)


WRITERS = {
    "parquet": lambda frame, path: frame.to_parquet(path),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "ods": lambda frame, path: frame.to_excel(path, index=False, startrow=2, startcol=1),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True, date_format="iso"),
    "json": lambda frame, path: frame.to_json(path, orient="records", indent=1, date_format="iso", force_ascii=False),
    "csv": lambda frame, path: write_rows(path, read_table(frame), np.arange(len(frame))),
    "tsv.gz": lambda frame, path: write_rows(path, read_table(frame), np.arange(len(frame))),
}


@pytest.mark.parametrize("suffix", WRITERS)
@settings(max_examples=10)
@given(frame=tables())
def test_other_formats(tmp_path_factory, suffix, frame):
    path = tmp_path_factory.mktemp("typed") / f"table.{suffix}"
    WRITERS[suffix](frame, path)
    assert_same(read_table(path), frame)


@settings(max_examples=10)
@given(frame=tables())
def test_frames(frame):
    before = frame.copy()
    for source in (frame, frame.astype(object), frame.convert_dtypes(), pl.from_pandas(frame).lazy()):
        assert_same(read_table(source), before)
    pd.testing.assert_frame_equal(frame, before)
