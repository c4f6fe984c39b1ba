import jaxcpi
from jaxcpi.report.advice import cautions
from jaxcpi.report.utility import weakness
from tests.test_format1 import FORMAT_1


def test_a_leak_that_gives_no_better_estimate_is_explained():
    report = jaxcpi.Result.load(FORMAT_1).to_dict()
    assert not any("higher share" in line for line in cautions(report))
    report["secrets"][0]["leak"]["auc_interval"] = [0.6, 0.8]
    assert any("higher share" in line for line in cautions(report))


def test_harder_test_rows_do_not_make_the_shared_model_worse_than_the_baseline():
    report = jaxcpi.Result.load(FORMAT_1.parent / "format2" / "estimator").to_dict()
    report["model"]["utility"]["auc"], report["baseline"]["auc"], report["utility"]["auc"] = 0.8, 0.9, 0.9
    assert weakness(report) == []
    report["utility"]["auc"] = 0.8
    assert "worse than a plain linear one" in weakness(report)[0]
