"""An outsider reads every number in calibrated shares, cards included, and none of them follows the default rate."""

from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier
from scipy.stats import mannwhitneyu
from xgboost import XGBClassifier

from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.synthetic import credit_book
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.share.folder import write_share
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.protect.calibration import calibrate, priors_for
from jaxcpi.study.protect.public_score import public_score
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings
from tests.test_outsider import numbers_in

ROWS, SHARES = 3000, 14
KINDS = {
    "lightgbm": {"estimator": LGBMClassifier(n_estimators=4, num_leaves=4, verbose=-1)},
    "xgboost": {"estimator": XGBClassifier(n_estimators=4, max_depth=2)},
    "logistic": {"estimator": "logistic"},
    "network": {"hidden": (4,), "epochs": 2, "learning_rate": 0.01},
}


def telling(folder, settings, prior_of=lambda rate: ()):
    """The numbers that tell shares of tables at 3.5% from those at 7.5%."""
    found = []
    for number, rate in enumerate(np.tile((0.035, 0.075), SHARES)):
        book, bad = credit_book(np.random.default_rng(number), 8000), round(rate * ROWS)
        table = pd.concat([book[book["default"] == 1][:bad], book[book["default"] == 0][: ROWS - bad]])
        question = Question(secrets=("default=1",), label="default", between=((0.03, 0.08),))
        dataset = load_dataset(table[["score", "debt_ratio", "default"]], question, None)
        plan = plan_of(dataset, StudySettings(seed=number, **settings))
        release, training = train_shared(plan, plan.build(Runtime(), choose("equalize")))
        release, shift = calibrate(plan.trainer, training, release, priors_for(dataset, prior_of(rate)))
        card = {"proof": True, "prior": asdict(shift), "score": public_score(plan.trainer, training)}
        write_share(folder / str(number), release, dataset, card, None)
        found.append(numbers_in(folder / str(number)))
    stored = pd.DataFrame(found).fillna(0)
    stored = stored.loc[:, stored.nunique() > 1]
    p_values = mannwhitneyu(stored[::2], stored[1::2], method="exact").pvalue
    return list(stored.loc[:, p_values * stored.shape[1] < 0.01])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_no_number_of_a_calibrated_share_follows_the_rate(tmp_path, kind):
    assert telling(tmp_path, KINDS[kind]) == []


@pytest.mark.slow
def test_it_catches_a_prior_that_is_the_true_rate(tmp_path):
    assert any("prior" in name for name in telling(tmp_path, KINDS["logistic"], lambda rate: [rate]))
