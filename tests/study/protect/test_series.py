"""``protect --after``."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.naive_bayes import GaussianNB

import jaxcpi
from jaxcpi.data.series.chain import RECORD
from jaxcpi.data.synthetic import loan_book
from tests.format2.write import SIZES

FORMAT_2 = Path(__file__).parents[2] / "format2"


def test_an_older_release_is_continued_and_another_program_gets_the_same_rows(tmp_path):
    old, table = shutil.copytree(FORMAT_2 / "estimator", tmp_path / "old"), pd.read_csv(FORMAT_2 / "table.csv")
    grown = pd.concat([table, loan_book(np.random.default_rng(1), 600)[table.columns]], ignore_index=True)
    options = {"label": "accepts", "estimator": GaussianNB(), "quick": True, **SIZES}
    with pytest.raises(jaxcpi.InputError, match="no other --defense"):
        jaxcpi.protect(grown, after=old, defense="resample", **options)

    result = jaxcpi.protect(grown, after=old, out=tmp_path / "new", **options)
    series = result.to_dict()["series"]
    assert (series["kept"], series["added"], series["dropped"]) == (720, 360, 0)
    assert "keeps 720 of its rows, and adds 360" in " ".join(str(result).split())
    assert (tmp_path / "new" / RECORD).is_file() and not list((tmp_path / "new" / "share").glob("*selection*"))
    encoder = json.loads((tmp_path / "new" / "share" / "encoder.json").read_text())
    rows = jaxcpi.equalize(grown, after=tmp_path / "new")
    assert encoder["columns"][0]["mean"] == pytest.approx(rows["age"].mean(), rel=1e-12)
    with pytest.raises(jaxcpi.InputError, match="already continued"):
        jaxcpi.protect(grown[:-1], after=old, out=tmp_path / "fork", **options)
    assert not (tmp_path / "fork").exists()
