"""Fitted objects, and the same as skops files."""

import warnings

import numpy as np
import pytest
import skops.io
from catboost import CatBoostClassifier
from lightgbm import LGBMClassifier
from sklearn import ensemble, naive_bayes, preprocessing
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.feature_selection import SelectFromModel
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor
from xgboost import XGBClassifier

import jaxcpi
from tests.formats.truth import RATE, figures, holds, mask, numbers_of, table, width, wrong

FRAME, LABELS = table()
X, Y = numbers_of(FRAME), LABELS["binary"]
SCALED = make_pipeline(StandardScaler(), LogisticRegression())
FEW = {"n_estimators": 8, "random_state": 0}
# The estimator, its task, how well the share of `housing` and the label's mean are known, and whether the rows are.
CASES = [
    (SCALED, "binary", "exact", None, True),
    (make_pipeline(SimpleImputer(), preprocessing.MinMaxScaler(), Ridge()), "quantity", None, None, True),
    (make_pipeline(preprocessing.RobustScaler(), PCA(2), LogisticRegression()), "binary", None, None, True),
    (naive_bayes.GaussianNB(), "classes", "exact", "exact", True),
    (naive_bayes.BernoulliNB(), "binary", "exact", "exact", True),
    (LinearDiscriminantAnalysis(), "binary", None, "exact", False),
    (KNeighborsClassifier(), "binary", "exact", "exact", True),
    (SVC(class_weight="balanced"), "binary", None, "exact", True),
    (MLPClassifier(3, max_iter=3, random_state=0), "binary", None, None, True),
    (DecisionTreeClassifier(max_depth=4), "classes", "exact", "exact", True),
    (DecisionTreeClassifier(max_depth=4, class_weight="balanced"), "binary", "exact", "exact", True),
    (DecisionTreeRegressor(max_depth=4), "quantity", "exact", "exact", True),
    (ensemble.RandomForestClassifier(**FEW, max_depth=5, oob_score=True), "binary", "estimate", "estimate", True),
    (ensemble.RandomForestClassifier(**FEW, max_depth=5, class_weight="balanced"), "binary", "estimate", None, True),
    (ensemble.RandomForestRegressor(**FEW, max_depth=4), "quantity", "estimate", "estimate", True),
    (ensemble.ExtraTreesClassifier(**FEW, max_depth=5, max_features=None), "binary", "exact", "exact", True),
    (ensemble.BaggingClassifier(**FEW, max_features=3), "binary", "estimate", "estimate", True),
    (ensemble.GradientBoostingClassifier(**FEW), "binary", "exact", "exact", True),
    (ensemble.GradientBoostingRegressor(**FEW, subsample=0.5), "quantity", "estimate", "exact", False),
    (ensemble.HistGradientBoostingClassifier(max_iter=5), "classes", "exact", "exact", True),
    (ensemble.HistGradientBoostingRegressor(max_iter=5), "quantity", "exact", "exact", True),
    (ensemble.HistGradientBoostingClassifier(max_iter=5, early_stopping=True), "binary", "estimate", "estimate", False),
    (ensemble.AdaBoostClassifier(**FEW), "binary", "estimate", None, False),
    (ensemble.VotingClassifier([("a", SCALED), ("b", naive_bayes.GaussianNB())]), "binary", "exact", "exact", True),
    (GridSearchCV(SCALED, {"logisticregression__C": [1]}, cv=2), "binary", "exact", None, True),
    (CalibratedClassifierCV(SCALED, cv=2), "binary", "estimate", None, False),
    (LGBMClassifier(**FEW, verbose=-1, n_jobs=1), "binary", "exact", "exact", True),
    (XGBClassifier(**FEW, n_jobs=1), "binary", "exact", "exact", True),
    (CatBoostClassifier(**FEW, verbose=0, allow_writing_files=False, thread_count=1), "binary", "exact", "exact", True),
]


def fitted(estimator, x=X, y=Y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return clone(estimator).fit(x, y)


def answers(model, x):
    return getattr(model, "predict_proba", model.predict)(x)


@pytest.mark.parametrize(
    ("estimator", "task", "share_known", "label_known", "rows_known"), CASES, ids=lambda each: type(each).__name__
)
def test_an_object_and_its_skops_file_state_the_truth(tmp_path, estimator, task, share_known, label_known, rows_known):
    model, y = fitted(estimator, X, LABELS[task]), LABELS[task]
    label, mean = ("mean(y)", y.mean()) if task == "quantity" else ("y=1", (y == 1).mean())
    skops.io.dump(model, path := tmp_path / "model.skops")
    reports = [
        jaxcpi.scan(model, secret=["housing=1", label]),
        jaxcpi.scan(path, secret=["housing=1", label], clean=(out := tmp_path / "out")),
    ]
    for report in reports:
        share, of_label = report["secrets"]
        assert wrong(report, X, y) == [] and holds(share, RATE)
        assert (share["certainty"], of_label["certainty"], report["rows"]) == (
            share_known,
            label_known,
            len(X) if rows_known else None,
        )
        assert label_known is None or holds(of_label, mean)
    if not {"oob_score", "class_weight"} & {key for key, value in estimator.get_params().items() if value}:
        assert jaxcpi.scan(model)["unread"] == jaxcpi.scan(path)["unread"] == []
    assert reports[1]["cleaned"]["not_compared_because"] is None
    assert reports[1]["kind"] == "skops" and reports[0]["secrets"] == reports[1]["secrets"]

    cleaned, again = skops.io.load(out, trusted=skops.io.get_untrusted_types(file=out)), jaxcpi.scan(out)
    fresh = numbers_of(table(1, 300)[0])
    np.testing.assert_allclose(answers(cleaned, fresh), answers(model, fresh), atol=1e-6)
    assert not [each for each in again["statements"] if "count" in each["where"] or each["figure"] == "seed"]
    assert again["rows"] is None or "stored rows" in figures(again)
    assert wrong(again, X, y) == [] and again["statements"] == reports[1]["cleaned"]["statements"]


@pytest.mark.parametrize(
    "last", [SCALED, ensemble.ExtraTreesClassifier(60, max_features=1, max_depth=3, random_state=0)]
)
def test_categories_are_followed_through_their_encoders(tmp_path, last):
    steps = (StandardScaler(), ["age"]), (OneHotEncoder(drop="first", sparse_output=False), ["job", "loan"])
    model = fitted(make_pipeline(make_column_transformer(*steps, remainder="passthrough"), last), FRAME)
    skops.io.dump(model, tmp_path / "model.skops")
    secrets = ["job=nurse", "job=cook", "job=pilot,vet", "loan=no", "loan_yes=1", "housing=1"]
    for report in (jaxcpi.scan(each, secret=[*secrets, "mean(age)"]) for each in (model, tmp_path / "model.skops")):
        *shares, age = report["secrets"]
        for secret in shares:
            assert width(secret) < 1e-4 and holds(secret, mask(FRAME, secret["secret"]).mean()), secret
        assert age["certainty"] == "exact" and holds(age, FRAME.age.mean())
        assert {"cook", "nurse", "pilot", "vet"} in [set(each.get("names", ())) for each in report["statements"]]


def test_thresholds_behind_a_scaler_are_not_read_in_the_tables_units():
    model = fitted(make_pipeline(StandardScaler(), DecisionTreeClassifier(max_depth=6)))
    (secret,) = jaxcpi.scan(model, secret="age>0")["secrets"]
    assert secret["certainty"] is None


def test_a_target_encoder_states_the_labels_rate():
    report = jaxcpi.scan(fitted(make_pipeline(preprocessing.TargetEncoder(), LogisticRegression()), FRAME[["job"]]))
    assert wrong(report, FRAME, Y) == []
    assert {each["within"] for each in report["statements"] if each["figure"] == "label rate"} == {
        None,
        *(f"job={name}" for name in FRAME.job),
    }


def test_a_selector_keeps_the_counts_that_it_picks_columns_by(tmp_path):
    model = fitted(make_pipeline(SelectFromModel(DecisionTreeClassifier(max_depth=3)), LogisticRegression()))
    skops.io.dump(model, tmp_path / "model.skops")
    assert "share" in figures(jaxcpi.scan(tmp_path / "model.skops", clean=(out := tmp_path / "out"))["cleaned"])
    assert (answers(skops.io.load(out, trusted=skops.io.get_untrusted_types(file=out)), X) == answers(model, X)).all()


def test_stored_rows_and_seeds_are_listed_and_fail_any_secret():
    model = fitted(SVC(random_state=7))
    report = jaxcpi.scan(model, secret="housing=1")
    told = {each["figure"]: each["low"] for each in report["statements"]}
    assert (told["stored rows"], told["seed"], report["leaks"]) == (len(model.support_), 7, True)


class Own:
    def __init__(self, rows):
        self.means, self.inner = rows.mean(), {"model": fitted(DecisionTreeClassifier(max_depth=2), rows)}


def test_the_owners_own_object_is_searched():
    report = jaxcpi.scan(Own(X), secret=["mean(debt)", "housing=1"])
    assert (report["kind"], report["rows"], wrong(report, X, Y)) == ("object", len(X), [])
    assert [each["certainty"] for each in report["secrets"]] == ["exact", "exact"]


def test_flax_variables_state_their_batch_statistics():
    statistics = {"mean": X.mean().to_numpy(), "var": X.var().to_numpy()}
    variables = {"params": {"Dense_0": {"kernel": np.ones((4, 2))}}, "batch_stats": {"BatchNorm_0": statistics}}
    (secret,) = jaxcpi.scan(variables, secret="x1=1")["secrets"]
    assert secret["certainty"] == "estimate" and holds(secret, RATE)


@pytest.mark.parametrize(
    "model", [SCALED, LGBMClassifier(), XGBClassifier(), CatBoostClassifier(), X, None, b"tree\n", SVC]
)
def test_what_is_not_a_fitted_model_is_refused(model):
    with pytest.raises(jaxcpi.InputError, match="not a fitted model"):
        jaxcpi.scan(model)


def test_an_object_without_a_file_cannot_be_cleaned(tmp_path):
    with pytest.raises(jaxcpi.InputError, match="Save it with skops or as ONNX"):
        jaxcpi.scan(fitted(SCALED), clean=tmp_path / "out")
