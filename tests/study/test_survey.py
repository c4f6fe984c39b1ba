import json

import numpy as np
import pytest

import jaxcpi
from jaxcpi.cli.main import main
from jaxcpi.verdict.auc import auc
from jaxcpi.verdict.predicted_auc import band_auc, true_separation
from scripts.survey import against_attacks, covered, customers, false_alarms

NAME = "<img src=x>\x1b[31m"


@pytest.fixture(scope="module")
def table(loans):
    region = loans["region"].where(loans.index >= 5, "abroad").replace({"east": "east, & <b>"})
    return loans.assign(region=region).rename(columns={"age": NAME})


@pytest.fixture(scope="module")
def found(table):
    return jaxcpi.survey(table, label="accepts")


def test_an_input_without_a_figure_is_listed_as_skipped(table):
    days = np.datetime64("2020-01-01") + np.random.default_rng(0).integers(300, size=len(table))
    wider = table.assign(term=36, product="loan", opened=days.astype("datetime64[s]"))
    reasons = {each["secret"]: each["reason"] for each in jaxcpi.survey(wider, label="accepts")["skipped"]}
    assert reasons["term"] == reasons["product"] == "It has the same value in every row."
    assert reasons["opened"] == "Dates are not surveyed."


def test_every_figure_is_ranked_by_the_lower_end_of_its_interval(found):
    figures = {each["secret"]: each for each in found["figures"]}
    assert len(figures) == 14  # Five means, three channels, four regions, arrears and the label.
    assert [each["secret"] for each in found["skipped"]] == ["region=abroad"]
    lows = [each["auc_interval"][0] for each in found["figures"]]
    assert lows == sorted(lows, reverse=True)
    assert all(each["auc_interval"][0] <= each["auc"] <= each["auc_interval"][1] for each in found["figures"])
    assert figures["accepts=yes"]["auc"] > 0.99 and figures["arrears=yes"]["auc_interval"][0] > 0.9
    assert not any(each["leaks"] for name, each in figures.items() if name.startswith("region"))
    assert figures["arrears=yes"]["rate"] == pytest.approx(0.4, abs=0.02)
    assert (figures["arrears=yes"]["band"]["low"], figures["arrears=yes"]["band"]["high"]) == (0.3, 0.7)


def test_the_text_and_the_page_state_the_scope_and_keep_names_as_text(found):
    text, page = str(found), found.to_html()
    assert "A scaler or a tree states more" in " ".join(text.split()) and "30% to 70%*" in text
    assert "\x1b" not in text + page and "<img" not in page and "<b>=" not in page and "<svg" in page


def test_a_narrower_band_or_a_smaller_model_leaks_less(table):
    def leak(**options):
        return jaxcpi.survey(table, label="accepts", secret="arrears=yes", **options)["figures"][0]["auc"]

    # The signal grows with the band's width, and with the root of the rows.
    assert leak(rows=1_600, between=(0.4, 0.6)) == pytest.approx(leak(rows=400), abs=0.01)
    assert leak(rows=400) < leak(rows=1_600) - 0.03


def test_the_command_prints_json_and_overwrites_nothing(table, tmp_path, capsys):
    table.to_csv(tmp_path / "loans.csv", index=False)
    words = [
        "survey",
        str(tmp_path / "loans.csv"),
        "--label=accepts",
        "--secret=mean(income)",
        "--secret=savings>15000",
    ]
    words += ["--between", "39000", "41000", "--between", "40%", "60%", "--json", f"--out={tmp_path / 'out'}"]
    assert main(words) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed == json.loads((tmp_path / "out" / "survey.json").read_text())
    bands = {each["secret"]: (each["band"]["low"], each["band_assumed"]) for each in printed["figures"]}
    assert bands == {"mean(income)": (39_000, False), "savings>15000": (0.4, False)}
    assert main(words) == 2 and "already exists" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"between": (0.3, 0.7)}, "band of a --secret"),
        ({"secret": ["arrears=yes"] * 3, "between": [(0.3, 0.7)] * 2}, "once for each"),
        ({"rows": 3}, "--rows"),
        ({"secret": "region=abroad"}, "only 5 rows"),
        ({"secret": "arrears=maybe"}, "no value"),
        ({"drop": "nothing"}, "no column"),
        ({"task": "regression"}, "does not hold numbers"),
    ],
)
def test_bad_input_is_named(table, options, words):
    with pytest.raises(jaxcpi.InputError, match=words):
        jaxcpi.survey(table, label="accepts", **options)


def test_a_table_with_too_few_rows_for_its_inputs_is_refused(loans):
    with pytest.raises(jaxcpi.InputError, match="needs 30 rows"):
        jaxcpi.survey(loans.iloc[:25], label="accepts")


def test_what_a_survey_leaves_out_or_assumes_is_noted(loans):
    table = loans.iloc[:2000].assign(grade=np.arange(2000) % 3, day=np.arange(2000) % 90)
    plain = jaxcpi.survey(table, label="grade", drop=["arrears", "day"], rows=5000)
    assert len(plain["notices"]) == 3
    assert all(words in str(plain["notices"]) for words in ("3 classes", "more rows than the table", "arrears"))
    with pytest.raises(jaxcpi.InputError, match=r"90 classes\. For a quantity, add --task regression"):
        jaxcpi.survey(table, label="day", task="classification")


def test_the_bands_auc_is_that_of_a_score_with_this_signal():
    generator = np.random.default_rng(0)
    values = generator.random(200_000)
    scores = 3 * values + generator.normal(size=len(values))
    assert band_auc(9 / 500, 500) == pytest.approx(auc(scores, values > 0.5), abs=0.003)


@pytest.mark.parametrize("noncentrality", [10, 300, 50_000])
def test_the_interval_covers_a_noncentral_chi_square(noncentrality):
    draws = np.random.default_rng(0).noncentral_chisquare(20, noncentrality, 1_000)
    intervals = [true_separation(draw, 20, 40, 4 * draw, 0.9) for draw in draws]
    assert 0.87 < np.mean([each.low <= noncentrality <= each.high for each in intervals]) < 0.96


@pytest.mark.slow
def test_it_agrees_with_a_real_attack():
    secrets = ("arrears=yes", "years_as_customer>9", "mean(minutes_on_calls)")
    gaps = [predicted - real for _, predicted, real in against_attacks(7, "logistic", 1_000, 600, secrets)]
    assert np.abs(gaps).mean() < 0.03


@pytest.mark.slow
def test_the_intervals_cover_and_noise_rarely_leaks():
    generator = np.random.default_rng(7)
    figures, _ = covered(customers(generator, 50_000, "logistic"), "accepts", 2_000, 10, generator)
    assert figures.mean() > 0.9
    assert false_alarms(7, "logistic", 2_000, 100) <= 5
