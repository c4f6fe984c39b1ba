"""An owner's estimator gets the owner's columns, and nothing from rows that it was not given."""

import pickle

import numpy as np
import pandas as pd
import pytest
from catboost import CatBoostClassifier
from lightgbm import LGBMClassifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import AdaBoostClassifier, HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.feature_selection import SelectFromModel, SelectKBest, chi2
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, SGDClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB, MultinomialNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.svm import SVC
from xgboost import XGBClassifier

import jaxcpi
from jaxcpi.attacks.statements import stored_numbers
from jaxcpi.attacks.views import view_name
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.formats.objects.walk import stored_in
from jaxcpi.share.folder import write_share
from jaxcpi.study.audit import attacker
from jaxcpi.study.audit.observe import observe, observe_all
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.audit.run import audit_control
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings

GENERATOR, ROWS = np.random.default_rng(0), 4000
FRAME = pd.DataFrame(
    {
        "age": GENERATOR.integers(20, 70, ROWS) * 1.0,
        "income": GENERATOR.integers(10, 90, ROWS),
        "debt": GENERATOR.integers(0, 50, ROWS),
        "arrears": (GENERATOR.random(ROWS) < 0.62) * 1,
    }
)
FRAME["accepts"] = (GENERATOR.logistic(size=ROWS) < FRAME.eval("income / 12 - debt / 8 + arrears - 3")) * 1
GAPS = FRAME.assign(age=FRAME.age.mask(GENERATOR.random(ROWS) < 0.05))
TEXT = FRAME.assign(region=GENERATOR.choice(["north", "south", "west"], ROWS))
X, Y = FRAME.drop(columns="accepts"), FRAME.accepts
QUIET = {"iterations": 20, "verbose": 0}


def dealt_for(frame, estimator, seed=0, **settings):
    dataset = load_dataset(frame, Question(secrets=("arrears=1",), label="accepts"), None)
    return plan_of(dataset, StudySettings(seed=seed, rows=600, estimator=estimator, **settings))


def released(frame, estimator, **settings):
    plan = dealt_for(frame, estimator, **settings)
    return train_shared(plan, plan.build(Runtime(), choose("equalize")))[0]


def last(estimator):
    return last(estimator[-1]) if hasattr(estimator, "steps") else estimator


@pytest.mark.parametrize(
    ("frame", "estimator"),
    [
        (TEXT, CatBoostClassifier(cat_features=["region"], **QUIET)),
        (TEXT, CatBoostClassifier(cat_features=("region",), **QUIET)),
        (FRAME, XGBClassifier(n_estimators=10, monotone_constraints={"income": 1})),
        (FRAME, HistGradientBoostingClassifier(max_iter=10, monotonic_cst={"income": 1})),
        (GAPS, LGBMClassifier(n_estimators=10, monotone_constraints=[0, 1, -1, 0], verbose=-1)),
        (TEXT, LGBMClassifier(n_estimators=10, monotone_constraints=[0, 1, -1, 0, 0], verbose=-1)),
        (FRAME, MultinomialNB()),
        (FRAME, make_pipeline(SelectKBest(chi2, k=3), LogisticRegression())),
        (FRAME, AdaBoostClassifier(RandomForestClassifier(5, max_depth=3), n_estimators=3)),
    ],
)
def test_an_estimator_that_can_fit_the_frame_gets_it(frame, estimator, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    release = released(frame, estimator)
    assert list(release.transform(frame)) == list(frame.drop(columns="accepts"))
    assert roc_auc_score(Y, release.estimator.predict_proba(frame.drop(columns="accepts"))[:, 1]) > 0.8
    assert not list(tmp_path.iterdir())
    assert write_share(tmp_path / "share", release, dealt_for(frame, estimator).dataset, {}, None).runnable


@pytest.mark.parametrize("frame", [GAPS, GAPS.assign(branch="main").astype({"branch": "category"})[["branch", *GAPS]]])
def test_constraints_stay_on_their_columns_beside_gaps_and_constants(frame):
    constraints = (0,) * (frame.shape[1] - 5) + (0, 1, -1, 0)
    estimator = XGBClassifier(n_estimators=30, max_depth=3, monotone_constraints=constraints, enable_categorical=True)
    model, x = released(frame, estimator).estimator, frame.drop(columns="accepts")
    assert roc_auc_score(Y, model.predict_proba(x)[:, 1]) > 0.88
    probabilities = model.predict_proba(x[:3].assign(age=40.0, income=[10, 50, 89], debt=25, arrears=1))[:, 1]
    assert probabilities[0] < probabilities[1] < probabilities[2]


def test_a_setting_that_the_encoding_would_move_is_refused():
    with pytest.raises(jaxcpi.InputError, match="monotonic_cst refers to them"):
        dealt_for(TEXT[["region", *FRAME]], RandomForestClassifier(3, monotonic_cst=[0, 0, 1, -1, 0]))


def test_the_fitted_estimator_still_takes_frames_with_other_columns_and_paths(tmp_path):
    model = released(TEXT, LGBMClassifier(n_estimators=5, verbose=-1)).estimator
    TEXT[TEXT.columns[::-1]].to_csv(tmp_path / "rows.csv", index=False)
    np.testing.assert_allclose(model.predict_proba(tmp_path / "rows.csv"), model.predict_proba(TEXT))
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(model)).predict_proba(TEXT[5:6]), model.predict_proba(TEXT)[5:6]
    )


def test_categories_tell_neither_their_frequency_nor_other_rows():
    order = pd.CategoricalDtype(["west", "north", "south", "unused"])
    frame = TEXT.astype({"region": order})
    assert last(released(frame, LGBMClassifier(n_estimators=2, verbose=-1)).estimator).booster_.pandas_categorical == [
        ["north", "south", "west"]
    ]
    model = released(frame, XGBClassifier(n_estimators=2, enable_categorical=True)).estimator
    assert len(model.predict(frame.drop(columns="accepts"))) == ROWS


FITTED = make_pipeline(StandardScaler(), LogisticRegression()).fit(X, Y)


@pytest.mark.parametrize(
    "estimator",
    [
        FrozenEstimator(FITTED),
        CalibratedClassifierCV(FrozenEstimator(FITTED)),
        make_pipeline(FrozenEstimator(FITTED[0]), LogisticRegression()),
        make_pipeline(StandardScaler(), SelectFromModel(FITTED[1], prefit=True), LogisticRegression()),
    ],
)
def test_a_frozen_part_is_fitted_anew(estimator):
    means = [n for at, n in released(FRAME, estimator).numbers.items() if at.words == "the scaler's mean of arrears"]
    assert means and means == pytest.approx([0.5] * len(means), abs=0.03)
    assert FITTED[0].mean_[3] == X.arrears.mean()


MEANS = X.mean().to_numpy()


def centered(x):
    return x - MEANS


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (
            make_pipeline(FunctionTransformer(FITTED[0].transform), LogisticRegression()),
            "StandardScaler that was fitted",
        ),
        (
            make_pipeline(FunctionTransformer(centered), LogisticRegression()),
            "the share of arrears=1 in the whole table",
        ),
        (LogisticRegression(class_weight={0: 1, 1: 7.31246}), "class_weight looks worked out from rows"),
        (SGDClassifier("log_loss", l1_ratio=round(X.arrears.mean(), 4)), "l1 ratio is the share of arrears=1"),
    ],
)
def test_what_cannot_be_fitted_anew_voids_the_proof_before_any_work(estimator, message, tmp_path):
    with pytest.raises(jaxcpi.InputError, match=f"No proof holds.*{message}"):
        jaxcpi.protect(FRAME, label="accepts", secret="arrears=1", estimator=estimator, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


ODDS = (Y == 0).sum() / Y.sum()


@pytest.mark.parametrize(
    ("estimator", "odds"),
    [
        (XGBClassifier(n_estimators=2, scale_pos_weight=ODDS), lambda model: model.scale_pos_weight),
        (
            LGBMClassifier(n_estimators=2, scale_pos_weight=round(ODDS, 1), verbose=-1),
            lambda model: model.scale_pos_weight,
        ),
        (
            LogisticRegression(class_weight={0: 1 / (1 - Y.mean()), 1: 1 / Y.mean()}),
            lambda m: m.class_weight[1] / m.class_weight[0],
        ),
        (GaussianNB(priors=[1 - Y.mean(), Y.mean()]), lambda model: model.priors[0] / model.priors[1]),
        (XGBClassifier(n_estimators=2, base_score=Y.mean()), lambda model: 1 / model.base_score - 1),
    ],
)
def test_a_setting_from_the_label_is_worked_out_on_the_picked_rows(estimator, odds):
    dataset = load_dataset(FRAME, Question(secrets=("accepts=1",), label="accepts", between=((0.2, 0.4),)), None)
    plan = plan_of(dataset, StudySettings(seed=0, rows=600, estimator=estimator))
    release = train_shared(plan, plan.build(Runtime(), choose("equalize")))[0]
    assert odds(last(release.estimator)) == pytest.approx(3, abs=0.02) and ODDS < 2.1
    assert "worked out anew" in plan.trainer.release_info.notes[0]


@pytest.mark.parametrize(
    "estimator", [GridSearchCV(KNeighborsClassifier(), {"n_neighbors": [5]}, cv=2), CalibratedClassifierCV(SVC(), cv=2)]
)
def test_rows_inside_a_meta_estimator_are_announced(estimator, tmp_path):
    share = write_share(tmp_path / "share", released(FRAME, estimator), dealt_for(FRAME, estimator).dataset, {}, None)
    assert "stores training rows" in share.notes[0]


def test_no_seed_of_jaxcpis_is_handed_over_and_the_owners_is_kept():
    search = GridSearchCV(SGDClassifier("log_loss"), {"alpha": [0.1]}, cv=2)
    assert released(FRAME, search).stored.seeds == {}
    forest = RandomForestClassifier(3)
    assert released(FRAME, forest, seed=1).stored.seeds == released(FRAME, forest, seed=2).stored.seeds != {}
    assert stored_in(released(FRAME, SGDClassifier(random_state=42)).fitted).seeds == {".random_state": 42}


@pytest.mark.parametrize(
    ("estimator", "known"),
    [
        (SGDClassifier(), False),
        (SGDClassifier(random_state=42), True),
        (RandomForestClassifier(3), True),
        (GaussianNB(), None),
    ],
)
def test_a_seed_is_known_if_it_is_fixed_or_the_release_tells_it(estimator, known):
    assert dealt_for(FRAME, estimator).trainer.release_info.known_seed is known


def test_fleets_that_share_one_queue_are_those_that_are_fitted_one_by_one():
    plan = dealt_for(FRAME, RandomForestClassifier(3, max_depth=3))
    built, counts = plan.build(Runtime(), choose("none")), {"shadows": 6, "selection": 2, "victims": 10}
    together = observe_all(plan, Runtime(), built, counts, 0, {}, {})
    for role, models in counts.items():
        np.testing.assert_equal(together[role].views, observe(plan, Runtime(), role, built, models).views)


@pytest.mark.parametrize(("estimator", "kept"), [(GaussianNB(), 8), (SGDClassifier("log_loss"), 16)])
def test_an_attack_learns_from_each_different_model_once(estimator, kept, monkeypatch):
    seen, fit = [], attacker._fit

    def recording(plan, backend, name, shadows, cuts):
        numbers = shadows.views[view_name(stored_numbers)]
        seen.append((len(numbers), len(np.unique(numbers, axis=0))))
        return fit(plan, backend, name, shadows, cuts)

    monkeypatch.setattr(attacker, "_fit", recording)
    audit_control(dealt_for(FRAME, estimator, shadows=32, selection=32, victims=48), Runtime())
    assert set(seen) == {(kept, kept), (2 * kept, 2 * kept)}  # On one pool, and on two.


def test_a_share_that_is_only_measured_holds_the_file_that_the_buyer_would_get(tmp_path):
    estimator = LGBMClassifier(n_estimators=10, verbose=-1)
    release, dataset = released(FRAME, estimator), dealt_for(FRAME, estimator).dataset
    write_share(whole := tmp_path / "whole", release, dataset, {}, None)
    write_share(measured := tmp_path / "measured", release, dataset, {}, None, served_only=True)
    assert (measured / "model.txt").read_bytes() == (whole / "model.txt").read_bytes()
    assert (whole / "model.onnx").exists() and not (measured / "model.onnx").exists()
