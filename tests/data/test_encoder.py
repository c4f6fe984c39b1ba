import json

import numpy as np
import pandas as pd
import pytest
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from jaxcpi.data.encoder import Encoder, fit_encoder
from jaxcpi.data.inputs import read_inputs
from jaxcpi.errors import InputError
from jaxcpi.tables.read import read_table

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame({"job": RNG.choice(["c", "a", "b"], 60), "age": RNG.integers(18, 90, 60), "y": [0, 1] * 30})


def fitted(frame, rows=None, **options):
    rows = np.arange(len(frame)) if rows is None else rows
    return fit_encoder(read_table(frame), [name for name in frame if name != "y"][::-1], rows, **options)


def test_the_inputs_are_scikit_learns_in_the_files_order():
    rows = RNG.integers(0, 60, 40)
    encoder, chosen = fitted(FRAME, rows), FRAME.iloc[rows]
    one_hot = OneHotEncoder(sparse_output=False).fit(chosen[["job"]]).transform(FRAME[["job"]])
    scaled = StandardScaler().fit(chosen[["age"]]).transform(FRAME[["age"]])
    np.testing.assert_allclose(encoder.transform(read_table(FRAME)), np.c_[one_hot, scaled], atol=1e-6)
    assert encoder.input_names == ("job=a", "job=b", "job=c", "age")
    assert Encoder.from_dict(json.loads(json.dumps(encoder.to_dict()))) == encoder


def test_neither_other_rows_nor_the_order_of_rows_show_in_the_encoder():
    others = pd.DataFrame({"job": ["A"] * 98 + ["d", None], "age": [np.nan] + [7] * 99, "y": 0})
    assert fitted(pd.concat([FRAME, others]), RNG.permutation(60)) == fitted(FRAME)


def test_missing_values_are_marked_and_unseen_ones_set_nothing():
    encoder = fitted(pd.DataFrame({"job": ["a", "b", None], "age": [10, 30, None]}))
    later = read_inputs(pd.DataFrame({"AGE": [None, 40], "extra": 1, "job": ["new", "?"]}), encoder)
    assert encoder.transform(later).tolist() == [[0, 0, 0, 0, 1], [0, 0, 1, 2, 0]]


def test_rare_categories_are_pooled_unless_the_column_is_kept():
    frame = pd.DataFrame({"town": [f"t{n:02}" for n in range(70) for _ in range(3 if n >= 6 else 2)]})
    encoder = fitted(frame)
    assert encoder.input_names == (*(f"town=t{n:02}" for n in range(6, 70)), "town (other)")
    assert encoder.transform(read_table(frame))[:, -1].sum() == 12
    assert fitted(frame, keep=["town"]).width == 70


def test_one_later_row_is_read_in_the_training_files_style(tmp_path):
    (tmp_path / "old.csv").write_text("cost;day;code\n1,5;31/01/2024;7\n2,5;01/02/2024;x\n")
    (tmp_path / "new.csv").write_text("cost;day;code\n1.234;01/02/2024;7\n")
    encoder = fit_encoder(read_table(tmp_path / "old.csv"), ["cost", "day", "code"], [0, 1])
    assert read_inputs(tmp_path / "new.csv", encoder).frame.iloc[0].tolist() == [1234, pd.Timestamp(2024, 2, 1), "7"]


def test_a_label_must_hold_classes():
    table = read_table(FRAME.assign(cost=RNG.normal(size=60), same="x"))
    codes, classes = table.labels("JOB")
    assert classes == ("a", "b", "c")
    assert [classes[code] for code in codes] == FRAME.job.tolist()
    for name, message in {"cost": "quantity", "same": "only one class", "jobs": "Did you mean"}.items():
        with pytest.raises(InputError, match=message):
            table.labels(name)
