import pytest

from jaxcpi.api.options import settings_of
from scripts.calibration import coverage, table


@pytest.mark.parametrize(
    "population",
    [(12_000, 0.4, 2, True), pytest.param((12_000, 0.4, 1, False, ("age", 41, 49)), marks=pytest.mark.slow)],
    ids=["rate", "mean"],
)
def test_a_planted_leak_is_measured_against_fresh_rows(tiny, population):
    runs = list(coverage(1, settings_of(tiny), [population], 14_000))
    (low, high), truth = runs[0]["interval"], runs[0]["truth"]
    assert runs[0]["verdict"] == "leaks" and 0.5 < low < truth < high
    assert truth != runs[0]["auc"]
    assert table(runs, lambda run: run["case"]).endswith("| 1 | 1 | 0 |")
