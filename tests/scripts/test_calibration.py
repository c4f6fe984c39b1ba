import pytest

from jaxcpi.api.options import settings_of
from jaxcpi.study.session.settings import StudySettings
from scripts.calibration import PROOFS, coverage, proofs, table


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


@pytest.mark.slow
def test_the_rows_of_a_true_proof_show_no_leak_for_any_kind_of_secret():
    runs = list(proofs(1, StudySettings(seed=0, quick=True, rows=1000), 10_000))
    assert {run["case"] for run in runs} == set(PROOFS)
    assert {run["verdict"] for run in runs} == {"no-leak-found"}
