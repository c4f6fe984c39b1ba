"""The closed form in an audit of a linear model, whose few victims leave the attacks inconclusive."""

import numpy as np
import pytest

import jaxcpi

SMALL = {"label": "accepts", "estimator": "logistic", "seed": 0, "quick": True, "rows": 100}
SMALL |= {"shadows": 16, "selection": 16, "victims": 16}


@pytest.fixture(scope="module")
def table(loans):
    return loans.assign(coin=np.random.default_rng(1).choice(["heads", "tails"], len(loans)))


def test_it_turns_inconclusive_into_leaks(table):
    result = jaxcpi.audit(table, secret="arrears=yes", between=(0.35, 0.45), drop="coin", **SMALL)
    report = result.to_dict()
    assert report["leak"]["auc_interval"][0] < 0.5 < report["closed_form"]["auc_interval"][0]
    assert result.verdict == "leaks" and "closed form" in " ".join(str(result).split())


def test_it_never_clears_a_model(table):
    report = jaxcpi.audit(table, secret="coin=heads", drop="coin", **SMALL).to_dict()
    assert report["closed_form"]["auc_interval"][1] < report["settings"]["tolerance"]
    assert report["verdict"] == "inconclusive"
