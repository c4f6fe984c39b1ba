import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import jaxcpi
from tests.formats.truth import RATE, figures, holds, numbers_of, table

FRAME, LABELS = table()
X, Y = numbers_of(FRAME), LABELS["binary"]


def with_formula():
    return smf.glm("default ~ age + housing + job", FRAME.assign(default=Y), family=sm.families.Binomial()).fit()


@pytest.mark.parametrize("removed", [False, True])
def test_a_glm_from_a_formula_holds_its_rows_even_after_remove_data(removed):
    result = with_formula()
    if removed:
        result.remove_data()
    report = jaxcpi.scan(result, secret=["default=1", "housing=1", "job=nurse", "age>50"])
    assert (report["rows"], report["unread"]) == (len(X), []) and "stored rows" in figures(report)
    truths = (Y.mean(), RATE, (FRAME.job == "nurse").mean(), (X.age > 50).mean())
    assert all(
        told["certainty"] == "exact" and holds(told, truth)
        for told, truth in zip(report["secrets"], truths, strict=True)
    )


@pytest.mark.filterwarnings("ignore")
def test_least_squares_without_its_rows_still_states_their_means():
    (result := sm.OLS(LABELS["quantity"], sm.add_constant(X)).fit()).remove_data()
    report = jaxcpi.scan(result, secret=["x2=1", "mean(x1)", "mean(label)"])  # The names went with the rows.
    assert jaxcpi.scan(result, secret="label=1")["secrets"][0]["certainty"] is None  # A mean of 17 is no share.
    assert (report["rows"], report["unread"]) == (len(X), []) and "stored rows" not in figures(report)
    truths = (RATE, X.age.mean(), LABELS["quantity"].mean())
    assert all(
        told["certainty"] == "exact" and holds(told, truth)
        for told, truth in zip(report["secrets"], truths, strict=True)
    )


@pytest.mark.filterwarnings("ignore")
def test_a_logit_without_its_rows_is_not_called_clean():
    (result := sm.Logit(Y, sm.add_constant(X)).fit(disp=0)).remove_data()
    report = jaxcpi.scan(result, secret="label=1")
    assert report["rows"] == len(X) and report["leaks"] and any("covariance" in each for each in report["unread"])
