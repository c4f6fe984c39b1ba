"""A real drift, from ``protect`` to its report, its card and a scan of its share."""

import json
import shutil

import numpy as np
import pytest

import jaxcpi
from jaxcpi.report.drift import drift_assumption
from scripts.drift import independent, periodic_book
from tests.report.browser import open_browser

COLUMN, PERIOD = "<img src=x onerror=alert(1)>", "$x^$ </svg><script>"
SMALL = {"label": "accepts", "secret": "arrears=yes", "estimator": "logistic", "seed": 0, "quick": True}
SMALL |= {"rows": 1_000, "shadows": 32, "selection": 16, "victims": 48}


@pytest.fixture(scope="module")
def book():
    book = periodic_book(np.random.default_rng(0), 24, independent, 0.3)
    return book.rename(columns={"savings": COLUMN, "period": PERIOD})


@pytest.fixture(scope="module")
def out(book, tmp_path_factory):
    folder = tmp_path_factory.mktemp("drift")
    jaxcpi.protect(book, **SMALL, drop=PERIOD, across=PERIOD, defense="equalize", out=folder)
    return folder


def test_a_real_drift_is_a_leak_although_the_attacks_find_none(out):
    result = jaxcpi.Result.load(out)
    report = result.to_dict()
    assert (report["verdict"], report["passes"], report["proof"]) == ("leaks", False, False)
    assert report["leak"]["auc_interval"][0] < 0.5 < report["drift"]["auc_interval"][0]
    assert report["drift"]["columns"] == [COLUMN]
    assert {each["name"]: each["status"] for each in report["assumptions"]}["stable_sides"] == "failed"
    assert "The proof still covers" in str(result)


def test_the_share_is_not_stamped_as_proved_and_names_no_drifting_column(out):
    assert json.loads((out / "share" / "encoder.json").read_text())["proof"] is False
    card = (out / "share" / "MODEL_CARD.md").read_text()
    assert "no guarantee" in card and PERIOD not in card


def test_the_page_shows_the_drift_and_keeps_names_as_text(out, tmp_path):
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("needs Chromium")
    with open_browser(program, tmp_path) as tab:
        assert tab.visit(out / "report.html", 390, 800) == ([], [])
        assert tab.evaluate("document.querySelectorAll('script, img').length") == 0
        assert tab.evaluate("document.documentElement.scrollWidth") <= 390
        assert {"Drift found", "Figures to keep private"} <= set(tab.evaluate("document.body.innerText").splitlines())


def test_without_the_flag_the_assumption_is_untested_and_a_column_is_suggested():
    status, sentence = drift_assumption({"suggested_across": "opened"})
    assert status == "untested" and "--across 'opened'" in sentence


def test_a_wrong_column_is_refused_before_any_training(book):
    def fail(stage, done, total):
        assert not total

    with pytest.raises(jaxcpi.InputError, match="no column 'month'"):
        jaxcpi.audit(book, **SMALL, across="month", progress=fail)
