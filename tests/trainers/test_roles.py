"""``--weight``, ``--offset`` and ``--id``: a gap to the old model names the flag, and the flag mends it."""

import catboost
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from joblib import parallel_config
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxcpi
from jaxcpi import InputError
from jaxcpi.study.protect.checks import checking_reproduction
from jaxcpi.study.protect.served import served_answers
from jaxcpi.trainers.fitting import Fitter
from tests.replacing import card_answers, customers, planned, replaced

X, SCORE, DRAW = customers(rows=3000)
GENERATOR, Y = np.random.default_rng(2), DRAW(SCORE)
LIGHT = {"num_leaves": 6, "verbose": -1, "num_threads": 1, "learning_rate": 0.2}
WEIGHTED = X.assign(w=np.where(Y, 1, 6.0) * GENERATOR.uniform(0.8, 1.2, len(X)), y=Y)
EXPOSURE = GENERATOR.uniform(0.05, 1, len(X))
CLAIMS = X.assign(exposure=EXPOSURE, log_exposure=np.log(EXPOSURE), y=GENERATOR.poisson(EXPOSURE * np.exp(SCORE / 3)))
FEW = {"seed": 0, "rows": 400, "shadows": 16, "selection": 16, "victims": 16}


def test_dropped_weights_are_named_and_the_flag_mends_it(tmp_path):
    old = lightgbm.train(LIGHT | {"objective": "binary"}, lightgbm.Dataset(X, Y, weight=WEIGHTED.w), 15)
    old.save_model(file := tmp_path / "old")
    with pytest.raises(InputError, match=r"mean probability of 1\d\.\d%.*Add --weight 'w'"):
        replaced(WEIGHTED, tmp_path, model=file)
    with checking_reproduction(planned(WEIGHTED, model=file)) as reproduced:
        assert "Add --weight" in reproduced()["warnings"][0]
    result = replaced(WEIGHTED, tmp_path, model=file, weight="w")
    new = lightgbm.Booster(model_file=result.folder / "model.txt")
    assert result.reproduction["reproduced"] and new.predict(X).mean() == pytest.approx(old.predict(X).mean(), rel=0.1)


@pytest.mark.parametrize(
    "estimator",
    [
        "logistic",
        make_pipeline(StandardScaler(), LogisticRegression()),
        GridSearchCV(LogisticRegression(), {"C": [1]}, cv=2),
    ],
)
def test_an_estimator_is_trained_with_the_weights(tmp_path, estimator):
    release = replaced(WEIGHTED, tmp_path, estimator=estimator, weight="w").release
    mean = np.average(release.answers(release.transform(X))[:, 1], weights=WEIGHTED.w)
    assert mean == pytest.approx(np.average(Y, weights=WEIGHTED.w), rel=0.1)


def claims_model(library, folder):
    offsets, path = CLAIMS.log_exposure, folder / "old.json"
    if library == "lightgbm":
        rows = lightgbm.Dataset(X, CLAIMS.y, init_score=offsets)
        lightgbm.train(LIGHT | {"objective": "poisson", "learning_rate": 0.3}, rows, 20).save_model(path)
    elif library == "xgboost":
        model = xgboost.XGBRegressor(objective="count:poisson", n_estimators=20, max_depth=2, n_jobs=1)
        model.fit(X, CLAIMS.y, base_margin=offsets).save_model(path)
    else:
        settings = {"verbose": 0, "allow_writing_files": False, "thread_count": 1, "loss_function": "Poisson"}
        model = catboost.CatBoostRegressor(20, 0.3, 2, **settings).fit(X, CLAIMS.y, baseline=offsets)
        model.save_model(str(path))
    return path


@pytest.mark.parametrize("library", ["lightgbm", "xgboost", "catboost"])
def test_a_dropped_offset_is_named_and_the_flag_mends_it(tmp_path, library):
    file = claims_model(library, tmp_path)
    with pytest.raises(InputError, match=r"logarithm of 'exposure' is its offset.*--offset"):
        replaced(CLAIMS.drop(columns="log_exposure"), tmp_path, model=file)
    result = replaced(CLAIMS, tmp_path, model=file, offset="log_exposure")
    assert result.reproduction["reproduced"]
    served = served_answers(result.release, result.plan.dataset, np.arange(len(X)))
    assert served.sum() == pytest.approx(CLAIMS.y.sum(), rel=0.08)
    assert np.corrcoef(served[:, 0], EXPOSURE * np.exp(SCORE / 3))[0, 1] > 0.93
    for shown in card_answers(result.folder, CLAIMS):
        np.testing.assert_allclose(shown, served, rtol=1e-4)
    with pytest.raises(InputError, match="needs its offset"):
        result.release.transform(X)


@pytest.mark.slow
def test_an_estimator_with_an_offset_is_audited_and_handed_over(tmp_path):
    estimator = lightgbm.LGBMRegressor(objective="poisson", n_estimators=15, **LIGHT)
    question = {"label": "y", "task": "regression", "secret": "owner=1", "drop": "exposure", "offset": "log_exposure"}
    result = jaxcpi.protect(CLAIMS, **question, estimator=estimator, defense="equalize", **FEW)
    doubled = CLAIMS.assign(log_exposure=CLAIMS.log_exposure + np.log(2))
    np.testing.assert_allclose(result.model.predict(doubled), 2 * result.model.predict(CLAIMS))


def panel(seed, count):
    x, score, draw = customers(seed, count)
    table = x.assign(y=draw(score), customer=np.arange(count) + 100_000).loc[np.arange(count).repeat(8)]
    return table.assign(use=np.random.default_rng(seed).random(len(table))).reset_index(drop=True)


def test_repeated_customers_are_named_and_early_stopping_then_goes_by_customer(tmp_path):
    table, fresh, inputs = panel(0, 500), panel(1, 1000), [*X, "use"]
    parts = [lightgbm.Dataset(rows[inputs], rows.y) for _, rows in table.groupby(table.customer % 5 == 0)]
    settings = LIGHT | {"objective": "binary", "early_stopping_round": 10, "num_leaves": 12}
    old = lightgbm.train(settings, parts[0], 300, valid_sets=parts[1:])
    old.save_model(file := tmp_path / "old")
    with pytest.raises(InputError, match=r"Early stopping gives a refit \d+ rounds.*Add --id 'customer'"):
        replaced(table, tmp_path, model=file)
    new = lightgbm.Booster(model_file=replaced(table, tmp_path, model=file, id="customer").folder / "model.txt")
    before, after = (roc_auc_score(fresh.y, each.predict(fresh[inputs])) for each in (old, new))
    assert new.num_trees() < 40 and after > before - 0.04


@pytest.mark.slow
def test_a_search_validates_by_customer_and_what_cannot_is_named(tmp_path):
    search = GridSearchCV(KNeighborsClassifier(), {"n_neighbors": [1, 101]}, cv=3)
    table = panel(0, 400).drop(columns="use")
    assert replaced(table, tmp_path, estimator=search, id="customer").release.fitted.best_params_ == {
        "n_neighbors": 101
    }
    stopping = HistGradientBoostingClassifier(max_iter=3, early_stopping=True)
    assert "not by --id" in planned(table, estimator=stopping, id="customer").trainer.release_info.notes[0]


def test_own_code_gets_the_columns_with_a_role_but_predicts_without_them(tmp_path):
    seen = str(tmp_path / "seen.csv")

    class Mean:
        def predict_proba(self, rows):
            assert list(rows) == ["age", "income", "owner", "shift"]
            return np.full(len(rows), 0.3)

    def train(rows, seed):
        rows.to_csv(seen, index=False)
        return Mean()

    table = WEIGHTED.assign(shift=0.5, customer=np.arange(len(X)) + 777_000)
    replaced(table, tmp_path, train=train, weight="w", offset="shift", id="customer")
    rows = pd.read_csv(seen)
    assert list(rows) == list(table) and rows.customer.max() < len(rows)
    assert rows.w[rows.y == 0].mean() / rows.w[rows.y == 1].mean() == pytest.approx(6, rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": "exposure"}, "network is not trained with --weight"),
        ({"offset": "exposure"}, "network is not trained with --offset"),
        (
            {"offset": "exposure", "estimator": PoissonRegressor(), "task": "regression"},
            "cannot be trained with --offset",
        ),
        ({"offset": "exposure", "estimator": "lightgbm"}, "--offset needs a model with one output"),
        ({"weight": "exposure", "estimator": KNeighborsClassifier()}, "cannot be trained with --weight"),
    ],
)
def test_a_role_that_a_model_cannot_take_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        planned(CLAIMS, **options)


def test_last_months_file_works_with_this_months_table(tmp_path):
    x, score, draw = customers(5, 3000)
    lightgbm.train(LIGHT | {"objective": "binary"}, lightgbm.Dataset(x, draw(score)), 15).save_model(
        file := tmp_path / "old"
    )
    spare = pd.DataFrame({"amount": GENERATOR.lognormal(size=len(X)), "month": GENERATOR.integers(1, 13, len(X))})
    assert replaced(X.join(spare).assign(y=Y), tmp_path, model=file).reproduction["reproduced"]
    record = replaced(X.join(spare).assign(y=DRAW(SCORE + 0.7)), tmp_path, model=file).reproduction
    assert not record["reproduced"] and record["mean_gap"] > 0.4 and "trained on other rows" in record["warnings"][0]


def test_a_file_for_another_label_is_refused_after_three_fits(tmp_path, monkeypatch):
    lightgbm.train(LIGHT | {"objective": "binary"}, lightgbm.Dataset(X, Y), 5).save_model(file := tmp_path / "old")
    fits, fit = [], Fitter.__call__
    monkeypatch.setattr(Fitter, "__call__", lambda own, x, *more: fits.append(len(x)) or fit(own, x, *more))
    with parallel_config("sequential"), pytest.raises(InputError, match="does not predict 'y' in this table"):
        jaxcpi.protect(X.assign(y=Y[::-1]), label="y", secret="owner=1", model=file, out=tmp_path / "out")
    assert fits[3:] == [3000, 1500, 1500]  # After the small trials: the table, and its halves.
    assert not (tmp_path / "out").exists()
