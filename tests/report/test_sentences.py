import jaxcpi
from jaxcpi.report.advice import cautions
from tests.test_format1 import FORMAT_1


def test_a_leak_that_gives_no_better_estimate_is_explained():
    report = jaxcpi.Result.load(FORMAT_1).to_dict()
    assert not any("higher share" in line for line in cautions(report))
    report["secrets"][0]["leak"]["auc_interval"] = [0.6, 0.8]
    assert any("higher share" in line for line in cautions(report))
