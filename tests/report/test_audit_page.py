"""The report of ``protect``, on a table whose names look like markup, in a real browser and in a terminal."""

import shlex
import shutil

import pandas as pd
import pytest

import jaxcpi
from jaxcpi.cli.main import build_parser
from jaxcpi.report.rerun import rerun_text
from jaxcpi.study.predict import predict_to_file
from tests.report.browser import open_browser

SECRET = "<img src=x onerror=alert(1)>\x1b[31m"
LABEL = "</title><script>alert(2)</script>[bold]"


@pytest.fixture(scope="module")
def table(loans):
    named = loans.rename(columns={"arrears": SECRET, "accepts": LABEL, "income": "$x^$ {{ 7 * 7 }}"})
    return named.replace({LABEL: {"no": "+1+cmd", "yes": "=HYPERLINK(1)"}})


@pytest.fixture(scope="module")
def out(table, tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("protect")
    jaxcpi.protect(table, **tiny | {"label": LABEL, "secret": f"{SECRET}=yes"}, out=folder)
    return folder


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    if (program := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("needs Chromium")
    with open_browser(program, tmp_path_factory.mktemp("profile")) as opened:
        yield opened


def test_auto_tries_both_defenses_and_prefers_the_proof(out):
    report = jaxcpi.Result.load(out).to_dict()
    assert [outcome["defense"] for outcome in report["tried"]][:2] == ["equalize", "dshare"]
    assert (report["defense"], report["passes"], report["undefended"]["verdict"]) == ("equalize", True, "leaks")


@pytest.mark.parametrize("width", [1280, 390])
def test_the_page_asks_for_nothing_has_no_errors_and_fits_the_screen(out, tab, width):
    assert tab.visit(out / "report.html", width, 800) == ([], [])
    assert tab.evaluate("document.querySelectorAll('script, img, iframe, [onerror]').length") == 0
    assert tab.evaluate("document.documentElement.scrollWidth") <= width
    text = tab.evaluate("document.body.innerText")
    for wanted in (SECRET.replace("\x1b", "\\x1b"), LABEL, "{{ 7 * 7 }}", "Private", "Where it leaks", "arms race"):
        assert wanted in text


def test_the_first_screen_has_the_verdict_the_error_the_cost_and_the_next_step(out, tab):
    tab.visit(out / "report.html", 1280, 720)
    seen = "[...document.querySelectorAll('.verdict, .tile')].filter(e => e.getBoundingClientRect().bottom < 720)"
    verdict, error, cost, step = tab.evaluate(f"{seen}.map(e => e.textContent)")
    assert "share of rows" in verdict and "percentage points" in error and "cost" in cost and "share/" in step


def test_the_browser_would_notice_a_request_and_an_error(tab, tmp_path):
    (tmp_path / "page.html").write_text("<img src='absent.png'><script>oops()</script>")
    requests, problems = tab.visit(tmp_path / "page.html")
    assert requests == [(tmp_path / "absent.png").as_uri()] and problems


def test_names_stay_text_in_a_terminal_a_notebook_a_card_and_a_spreadsheet(out, table, tmp_path):
    result = jaxcpi.Result.load(out)
    assert "\x1b" not in str(result) and "\\x1b[31m" in str(result)
    assert "<script>" not in result._repr_html_() and "<iframe" in result._repr_html_()
    assert f"`{LABEL}`" in (out / "share" / "MODEL_CARD.md").read_text()
    predict_to_file(out / "share", table[:200], tmp_path / "p.csv")
    assert set(pd.read_csv(tmp_path / "p.csv").prediction) == {"'+1+cmd", "'=HYPERLINK(1)"}


def test_the_command_on_the_page_repeats_the_study(out):
    args = build_parser().parse_args(shlex.split(rerun_text(jaxcpi.Result.load(out).to_dict()))[1:])
    assert (args.command, args.label, args.secret, args.defense) == ("protect", LABEL, [f"{SECRET}=yes"], "auto")
    assert (args.seed, args.rows, args.hidden, args.victims, args.between) == (0, 512, [8], 256, [["0.3", "0.7"]])
