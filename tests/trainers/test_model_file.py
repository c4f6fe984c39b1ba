"""A boosting library's file says what to train, and the protected file takes its place."""

import catboost
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.metrics import roc_auc_score

import jaxcpi
from jaxcpi.api.options import request_of
from jaxcpi.data.synthetic import loan_book
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.formats.registry import FORMATS
from jaxcpi.share.folder import write_share
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.trainers.registry import load_for
from tests.formats.forests import open_forest

FEW = {"seed": 0, "rows": 600, "shadows": 32, "selection": 16, "victims": 48}
TEXT = ["channel", "region", "arrears"]


def typed(frame):
    """As its owner feeds it: not all columns, in an order of its own."""
    inputs = frame.astype(dict.fromkeys(TEXT, "category")).drop(columns=["accepts", "minutes_on_calls"])
    return inputs[inputs.columns[::-1]], frame["accepts"] == "yes"


def saved(library, frame, folder, weight=1.0, stop=False):
    x, y = typed(frame)
    trees, watched = 300 if stop else 12, [typed(loan_book(np.random.default_rng(9), 500))]
    if library == "lightgbm":
        model = lightgbm.LGBMClassifier(
            n_estimators=trees, num_leaves=6, learning_rate=0.25, scale_pos_weight=weight, verbose=-1, n_jobs=1
        )
        model.fit(
            x, y, **{"eval_set": watched, "callbacks": [lightgbm.early_stopping(3, verbose=False)]} if stop else {}
        )
        model.booster_.save_model(folder / "old")
    elif library == "xgboost":
        given = {"enable_categorical": True, "early_stopping_rounds": 3 if stop else None, "n_jobs": 1}
        model = xgboost.XGBClassifier(
            n_estimators=trees, max_depth=3, learning_rate=0.25, scale_pos_weight=weight, **given
        )
        model.fit(x, y, eval_set=watched, verbose=False).save_model(folder / "old.ubj")
        (folder / "old.ubj").rename(folder / "old")
    else:
        given = {"cat_features": TEXT, "verbose": 0, "allow_writing_files": False, "thread_count": 1}
        model = catboost.CatBoostClassifier(
            iterations=trees, depth=3, learning_rate=0.25, scale_pos_weight=weight, **given
        )
        model.fit(x, y, **{"eval_set": watched, "early_stopping_rounds": 3} if stop else {}).save_model(
            str(folder / "old")
        )
    return folder / "old"


def served(library, share, x):
    if library == "lightgbm":
        return lightgbm.Booster(model_file=share / "model.txt").predict(x, num_threads=1)
    if library == "xgboost":
        return xgboost.Booster(model_file=share / "model.json").predict(xgboost.DMatrix(x, enable_categorical=True))
    return catboost.CatBoostClassifier().load_model(str(share / "model.cbm")).predict_proba(x)[:, 1]


def protected(frame, file, secret, folder, between=None):
    """The model that ``protect`` would hand over, without the audit."""
    request = request_of("protect", frame, "accepts", secret, {"model": file, "seed": 0, "between": between})
    plan = plan_of(load_for(request.settings.training, frame, request.question, None), request.settings)
    assert not plan.violations
    release, _ = train_shared(plan, plan.build(Runtime(), choose("equalize")))
    write_share(folder, release, plan.dataset, {}, None)
    return release.fitted, plan


@pytest.mark.parametrize("library", ["lightgbm", "xgboost", "catboost"])
def test_the_protected_file_drops_into_the_code_that_served_the_old_one(loans, tmp_path, library):
    old, new = loans[:4000], loans[4000:6000]
    fitted, plan = protected(old, saved(library, old, tmp_path), "arrears=yes", tmp_path / "share")
    x, y = typed(new)
    assert roc_auc_score(y, served(library, tmp_path / "share", x)) > 0.85
    assert fitted.estimator_.get_params()["learning_rate"] == pytest.approx(0.25)
    forest = open_forest(tmp_path / "share" / FORMATS[library].retraining.file_name)
    assert len(forest.roots) == 12 and (library == "catboost" or list(forest.names) == list(x.columns))
    assert "does not hold" in plan.trainer.release_info.notes[0]


@pytest.mark.parametrize("library", ["lightgbm", "xgboost", "catboost"])
def test_nothing_is_copied_that_the_old_rows_gave(loans, tmp_path, library):
    """The label is the secret. The old base score, class weight and tree count would each tell its rate."""
    yes, no = (loans[loans["accepts"] == value] for value in ("yes", "no"))
    answers = []
    for count in (700, 1100):
        frame, folder = pd.concat([yes[:count], no[: 3000 - count]]), tmp_path / str(count)
        folder.mkdir()
        file = saved(library, frame, folder, weight=(3000 - count) / count, stop=True)
        _, plan = protected(frame, file, "accepts=yes", folder / "share", (0.2, 0.4))
        assert any("early stopping" in note for note in plan.trainer.release_info.notes)
        # Given the same rows, the two files must lead to the same model.
        x, y = plan.trainer.x, plan.dataset.y
        same = np.r_[:500, count : count + 1000]
        fitted, columns = plan.trainer.fitter(x.iloc[same], y[same], 0)
        answers.append(plan.trainer.fitter.ask(fitted, columns, x.iloc[same]))
    np.testing.assert_allclose(*answers, atol=1e-6)


def test_an_audit_needs_only_the_table_and_the_file(loans, tmp_path):
    result = jaxcpi.audit(loans, label="accepts", secret="arrears=yes", model=saved("lightgbm", loans, tmp_path), **FEW)
    assert result.verdict == "leaks" and result.to_dict()["leak"]["error_points"] < 6
    assert "minutes_on_calls" not in result.to_dict()["data"]["inputs"] and f"--model {tmp_path}" in result.to_html()


def test_one_hot_inputs_are_found_among_the_categories(loans, tmp_path):
    x = pd.get_dummies(loans.drop(columns="accepts"), drop_first=True)
    model = lightgbm.LGBMClassifier(n_estimators=12, verbose=-1, n_jobs=1).fit(x, y := loans["accepts"] == "yes")
    model.booster_.save_model(tmp_path / "old")
    protected(loans, tmp_path / "old", "arrears=yes", tmp_path / "share")
    assert roc_auc_score(y, served("lightgbm", tmp_path / "share", x)) > 0.85
    assert roc_auc_score(y, jaxcpi.predict(tmp_path / "share", loans)[:, 1]) > 0.85


def test_a_table_that_lacks_an_input_is_refused(loans, tmp_path):
    file = saved("lightgbm", loans[:500], tmp_path)
    with pytest.raises(jaxcpi.InputError, match="takes the input 'income', which is not among"):
        jaxcpi.audit(loans.drop(columns="income"), label="accepts", secret="arrears=yes", model=file)
