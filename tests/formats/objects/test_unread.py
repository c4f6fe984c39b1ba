"""Whatever an object holds that scan does not understand, it says so."""

import threading
from collections import namedtuple
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import skops.io
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import jaxcpi
from tests.formats.truth import figures, holds, numbers_of, table

FRAME, LABELS = table(rows=300)
X, Y = numbers_of(FRAME), LABELS["binary"]
MODEL = LogisticRegression(C=0.0359381).fit(X, Y)


class Plain:
    def __init__(self, held):
        self.model, self.held = MODEL, held


class Estimator(BaseEstimator):
    def __init__(self, held):
        self.held_ = held


class Subclass(LogisticRegression):
    def __init__(self, held):
        vars(self).update(vars(MODEL), held=held)


@dataclass(slots=True)
class Slots:
    held: object


def patched(held):
    model = LogisticRegression()
    vars(model).update(vars(MODEL), extra=held)
    return model


HOLDERS = [
    *(Plain, Estimator, Subclass, patched),
    lambda held: Plain(Slots(held)),
    lambda held: Plain([[[[[[{"deep": (held,)}]]]]]]),
    lambda held: Plain(namedtuple("Pair", "one other")(held, None)),
    lambda held: Plain(lambda: held),
    lambda held: {"model": MODEL, "held": held},
    lambda held: [MODEL, held],
    lambda held: make_pipeline(FunctionTransformer(kw_args={"held": held}), MODEL),
]
HELD = [
    *(X, X.to_numpy(), X.age, FRAME[["job"]], FRAME.job.tolist(), X.to_records(), X.to_dict("list"), X.mean()),
    *(sparse.csr_matrix(X), jnp.array([0.0473, 0.9527]), np.array([2301, 47699]), 0.0473, b"\x01", "a rate of 4.7%"),
]


def test_a_plain_model_with_tuned_settings_has_nothing_unread():
    report = jaxcpi.scan(MODEL)
    assert (report["unread"], report["leaks"]) == ([], False) and "states no count" in str(report)


@pytest.mark.parametrize("holder", range(len(HOLDERS)))
def test_an_object_that_holds_data_anywhere_is_never_reported_as_clean(holder):
    for held in HELD:
        report = jaxcpi.scan(HOLDERS[holder](held), secret="label=1")
        assert report["unread"] and report["leaks"], held
        assert "states no count" not in str(report) and "does not state" not in str(report)


def test_what_cannot_be_opened_is_unread():
    assert jaxcpi.scan(Plain(threading.Lock()))["unread"] == ["the Plain's held"]


def test_the_same_holds_for_a_skops_file(tmp_path):
    for held in (X.to_numpy(), sparse.csr_matrix(X), np.ma.masked_less(X.age.to_numpy(), 30), 0.0473):
        skops.io.dump(patched(held), tmp_path / "model")
        assert jaxcpi.scan(tmp_path / "model")["unread"], held


@pytest.mark.parametrize("rows", [FRAME, X.to_numpy()])
def test_stored_rows_are_known_by_their_shape(rows):
    (told,) = (each for each in jaxcpi.scan(Plain(rows))["statements"] if each["figure"] == "stored rows")
    assert (told["low"], told["assumes"]) == (len(X), ["its shape says what it is"])


def test_tables_of_counts_are_known_by_their_shape():
    bins = pd.Series(Y).groupby(X.age // 10).agg(["count", "sum"]).rename(columns={"sum": "bads"})
    report = jaxcpi.scan(Plain(bins.assign(goods=bins["count"] - bins.bads)), secret="label=1")
    assert report["secrets"][0]["certainty"] == "exact" and holds(report["secrets"][0], Y.mean())
    for counts in (FRAME.job.value_counts(), pd.crosstab(FRAME.job, FRAME.loan, margins=True)):
        report = jaxcpi.scan(Plain(counts))
        shares = {each["of"]: each["low"] for each in report["statements"]}
        assert report["rows"] == len(X) and shares["job=vet"] == (FRAME.job == "vet").mean()
        assert "stored rows" not in figures(report)


def test_a_pytorch_network_has_nothing_unread_but_what_is_no_parameter():
    torch = pytest.importorskip("torch")
    layers = (torch.nn.Linear(4, 1024), torch.nn.LayerNorm(1024), torch.nn.Dropout(0.15), torch.nn.LSTM(1024, 2))
    network = torch.nn.Sequential(*layers)
    assert jaxcpi.scan(network)["unread"] == []
    network.register_buffer("prior", torch.tensor([0.953, 0.047]))
    network[0].rows = X.to_numpy()
    assert len(jaxcpi.scan(network)["unread"]) == 2
