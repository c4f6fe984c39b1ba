"""LightGBM, XGBoost and CatBoost: the truth lies inside what `scan` reports, and cleaned files predict the same."""

import json

import catboost
import lightgbm
import numpy as np
import pytest
import xgboost
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.ensemble import ExtraTreesClassifier, HistGradientBoostingClassifier

import jaxcpi
from jaxcpi.formats.catboost import hashes
from tests.formats.forests import open_forest
from tests.formats.truth import RATE, figures, holds, mask, numbers_of, table, width, wrong

X, LABELS = table()
OBJECTIVES = {
    "lightgbm": {"binary": "binary", "classes": "multiclass", "quantity": "regression"},
    "xgboost": {"binary": "binary:logistic", "classes": "multi:softprob", "quantity": "reg:squarederror"},
    "catboost": {"binary": "Logloss", "classes": "MultiClass", "quantity": "RMSE"},
}


def train(library, task, x=X, y=None, rounds=8, weight=None, **more):
    y, objective = LABELS[task] if y is None else y, OBJECTIVES[library][task]
    if library == "catboost":
        more = {"loss_function": objective, "depth": 4, "verbose": 0, "thread_count": 1} | more
        model = catboost.CatBoost({"iterations": rounds, "allow_writing_files": False} | more)
        return model.fit(for_catboost(x), y, list(x.select_dtypes("category")), sample_weight=weight)
    more = {"objective": objective, **({"num_class": 3} if task == "classes" else {})} | more
    if library == "xgboost":
        data = xgboost.DMatrix(x, y, weight=weight, enable_categorical=True)
        return xgboost.train({"max_depth": 4, "nthread": 1} | more, data, rounds)
    data = lightgbm.Dataset(x, y, weight=weight)
    return lightgbm.train({"num_leaves": 12, "verbose": -1, "num_threads": 1} | more, data, rounds)


def for_catboost(x):
    return x.assign(**{name: x[name].astype(object).fillna("nan") for name in x.select_dtypes("category")})


def saved(model, folder, form):
    path = folder / f"model.{form}"
    model.save_model(str(path), **({"format": form} if isinstance(model, catboost.CatBoost) else {}))
    return path


def answers(library, path, x):
    if library == "catboost":
        return catboost.CatBoost().load_model(str(path), path.suffix[1:]).predict(for_catboost(x))
    if library == "xgboost":
        return xgboost.Booster(model_file=path).predict(xgboost.DMatrix(x, enable_categorical=True))
    return lightgbm.Booster(model_file=path).predict(x)


BALANCED = np.where(LABELS["binary"], 1 / LABELS["binary"].mean(), 1 / (1 - LABELS["binary"].mean())) / 2
UNEVEN = np.random.default_rng(1).uniform(0.5, 1.5, len(X))
BAGGED = {"bagging_fraction": 0.6, "bagging_freq": 1}
# The library, its file, the task, its settings, and how well the share of `housing` and the label's mean are known.
CASES = [
    ("lightgbm", "txt", "binary", {}, "exact", "exact"),
    ("lightgbm", "txt", "classes", {}, "exact", "exact"),
    ("lightgbm", "txt", "quantity", {"lambda_l2": 5}, "exact", "exact"),
    ("lightgbm", "txt", "binary", {"is_unbalance": True, "lambda_l2": 2}, "exact", "exact"),
    ("lightgbm", "txt", "binary", {"weight": BALANCED}, "exact", "exact"),
    ("lightgbm", "txt", "binary", {"weight": UNEVEN}, "exact", None),
    ("lightgbm", "txt", "binary", {"lambda_l1": 2, "sigmoid": 2}, "exact", "exact"),
    ("lightgbm", "txt", "binary", {"boost_from_average": False}, "exact", "exact"),
    ("lightgbm", "txt", "binary", {"boosting": "dart", "skip_drop": 0}, "exact", "exact"),
    ("lightgbm", "txt", "binary", {"data_sample_strategy": "goss", "learning_rate": 0.3}, "exact", "exact"),
    ("lightgbm", "txt", "binary", BAGGED, "estimate", "exact"),
    ("lightgbm", "txt", "binary", {**BAGGED, "scale_pos_weight": 3}, "estimate", "estimate"),
    ("lightgbm", "txt", "binary", {"neg_bagging_fraction": 0.5, "bagging_freq": 1}, "estimate", "bound"),
    ("lightgbm", "txt", "quantity", BAGGED, "estimate", "estimate"),
    ("lightgbm", "txt", "quantity", {"linear_tree": True}, "exact", "exact"),
    ("lightgbm", "txt", "quantity", {"path_smooth": 20}, "exact", "estimate"),
    ("xgboost", "json", "binary", {}, "exact", "exact"),
    ("xgboost", "ubj", "binary", {"eta": 0.123, "lambda": 4.5}, "exact", "exact"),
    ("xgboost", "json", "classes", {}, "exact", "exact"),
    ("xgboost", "ubj", "quantity", {}, "exact", "exact"),
    ("xgboost", "json", "binary", {"scale_pos_weight": 2.7}, "exact", "exact"),
    ("xgboost", "json", "binary", {"base_score": 0.5}, "exact", "exact"),
    ("xgboost", "json", "binary", {"alpha": 3}, "exact", "exact"),
    ("xgboost", "json", "binary", {"subsample": 0.6}, "estimate", "exact"),
    ("xgboost", "json", "binary", {"subsample": 0.6, "num_parallel_tree": 4, "rounds": 1}, "estimate", "exact"),
    ("xgboost", "json", "binary", {"weight": UNEVEN}, "estimate", None),
    ("xgboost", "json", "binary", {"weight": 1 + 2 * LABELS["binary"]}, "estimate", None),
    ("xgboost", "json", "binary", {"booster": "dart", "rate_drop": 0.3, "skip_drop": 0}, "exact", "exact"),
    ("xgboost", "json", "quantity", {"subsample": 0.6, "base_score": 1}, "estimate", "estimate"),
    ("catboost", "cbm", "binary", {}, "exact", "exact"),
    ("catboost", "json", "binary", {}, "exact", "exact"),
    ("catboost", "cbm", "binary", {"one_hot_max_size": 8, "leaf_estimation_iterations": 10}, "exact", "exact"),
    ("catboost", "cbm", "binary", {"auto_class_weights": "Balanced", "one_hot_max_size": 8}, "bound", "exact"),
    ("catboost", "cbm", "classes", {"rounds": 30}, "exact", "exact"),
    ("catboost", "cbm", "quantity", {"rounds": 200, "depth": 3}, "exact", "exact"),
    ("catboost", "cbm", "quantity", {"grow_policy": "Lossguide"}, "exact", "exact"),
    ("catboost", "json", "quantity", {"grow_policy": "Depthwise"}, "exact", "exact"),
]


@pytest.mark.parametrize(("library", "form", "task", "more", "share_known", "label_known"), CASES)
def test_a_file_states_the_truth_and_its_cleaned_copy_only_predicts(
    tmp_path, library, form, task, more, share_known, label_known
):
    y, path, out = LABELS[task], saved(train(library, task, **more), tmp_path, form), tmp_path / f"clean.{form}"
    label, mean = ("mean(y)", y.mean()) if task == "quantity" else ("y=1", (y == 1).mean())
    report = jaxcpi.scan(path, secret=["housing=1", label], clean=out)
    share, of_label = report["secrets"]
    assert (report["kind"], report["leaks"], wrong(report, X, y)) == (library, True, [])
    assert (share["certainty"], of_label["certainty"]) == (share_known, label_known)
    assert holds(share, RATE) and width(share) < (0.85 if "weight" in more else 0.65)
    assert of_label["certainty"] is None or holds(of_label, mean)
    assert report["rows"] == (None if share_known == "estimate" else len(X))

    # Rows that it has not seen, with gaps and with categories in other company.
    fresh = table(1, 500, gaps=True)[0]
    np.testing.assert_allclose(answers(library, out, fresh), answers(library, path, fresh), rtol=1e-6, atol=1e-7)
    again = jaxcpi.scan(out, secret=["housing=1", label])
    if "alpha" in more:  # Every tree has several leaves of 0, which would each hold a base score that was moved there.
        assert (again["leaks"], figures(again)) == (True, {"categories", "label rate"})
        assert report["cleaned"]["leaks"] and "The base score." not in report["cleaned"]["removed"]
    else:
        assert (again["rows"], again["leaks"], figures(again)) == (None, False, {"categories"})
        assert report["cleaned"]["compared"] and again["unread"] == []
    assert not open_forest(out).nodes.weight.any()


@pytest.mark.parametrize("library", OBJECTIVES)
def test_categories_and_the_label_inside_groups_are_stated(library):
    y, secrets = LABELS["binary"], ["job=nurse", "job=cook,vet", "loan=yes", "loan=no", "age>50", "income<=0"]
    report = jaxcpi.scan(train(library, "binary", rounds=60), secret=secrets)
    for secret in report["secrets"]:
        assert holds(secret, mask(X, secret["secret"]).mean()), secret
    assert width(report["secrets"][2]) < 0.3
    assert any(each["within"] and each["certainty"] == "exact" for each in report["statements"])
    assert wrong(report, X, y) == []


MODELS = {
    "lightgbm": [{}, {"zero_as_missing": True}, {"max_bin": 8}, {"extra_trees": True}, {"min_data_per_group": 5}],
    "xgboost": [{}, {"tree_method": "approx"}, {"max_cat_to_onehot": 8}, {"grow_policy": "lossguide", "gamma": 2}],
    "catboost": [{}, {"nan_mode": "Max", "one_hot_max_size": 8}, {"grow_policy": "Depthwise"}],
    "sklearn": [ExtraTreesClassifier(3, max_leaf_nodes=30), HistGradientBoostingClassifier(max_iter=5)],
}
SECRETS = [
    *(
        "housing=1",
        "housing=0",
        "housing>0",
        "age>50",
        "age<=33",
        "age=40,41,42",
        "income>0",
        "income>=0",
        "income<0.25",
    ),
    *("debt>0", "debt=0", "debt>=0.5", "job=nurse", "job=cook,pilot", "loan=yes", "loan=no"),
]


def check_hard_bounds(seed, library, task, gaps):
    """Returns how many were checked. One that rests on an assumption must say so."""
    random = np.random.default_rng(seed)
    x, labels = table(seed, int(random.integers(150, 1200)), gaps)
    more, y = MODELS[library][seed % len(MODELS[library])], labels[task]
    if library == "sklearn":
        x, y = x if "max_iter" in more.get_params() else numbers_of(x), labels["binary"]
        model = more.set_params(random_state=seed).fit(x, y)
    else:
        model = train(library, task, x, y, int(random.integers(1, 12)), **more)
    report = jaxcpi.scan(model, secret=[text for text in SECRETS if text.startswith(tuple(x))])

    def hard(entry):
        false = [f"{name} has no missing values" for name in x if x[name].hasnans]
        false += [f"{name} holds {kind}" for name in ("income", "debt") for kind in ("whole numbers", "only 0 and 1")]
        return entry["certainty"] in ("exact", "bound") and not set(entry["assumes"]) & set(false)

    secrets = list(filter(hard, report["secrets"]))
    assert [each for each in secrets if not holds(each, mask(x, each["secret"]).mean())] == []
    assert [each for each in wrong(report, x, y) if hard(each[0])] == []
    return len(secrets) + len(list(filter(hard, report["statements"])))


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.sampled_from(list(MODELS)), st.sampled_from(list(LABELS)), st.booleans())
def test_hard_bounds_are_never_wrong(seed, library, task, gaps):
    assert check_hard_bounds(seed, library, task, gaps)


@pytest.mark.slow
def test_hard_bounds_are_never_wrong_in_many_more_models():
    cases = [(library, task, gaps) for library in MODELS for task in LABELS for gaps in (False, True)]
    assert (
        sum(check_hard_bounds(100 * turn + place, *case) for turn in range(23) for place, case in enumerate(cases))
        > 5000
    )


def test_a_column_with_gaps_is_not_taken_for_one_without():
    x, labels = table(gaps=True)
    for library in OBJECTIVES:
        (secret,) = jaxcpi.scan(train(library, "binary", x, labels["binary"], 30), secret="housing=1")["secrets"]
        assert holds(secret, (x.housing == 1).mean()) and "housing has no missing values" not in secret["assumes"]


def test_later_trees_of_xgboost_give_an_estimate_where_the_first_says_nothing():
    report = jaxcpi.scan(train("xgboost", "binary", numbers_of(X), rounds=30, max_depth=1), secret="age>50")
    (secret,) = report["secrets"]
    assert (secret["certainty"], secret["where"]) == ("estimate", "sums of Hessians")
    assert holds(secret, (X.age > 50).mean()) and width(secret) < 0.35


def test_ones_in_a_sparse_matrix_are_counted():
    model = train("xgboost", "binary", sparse.csr_matrix(numbers_of(X).to_numpy(float)))
    (secret,) = jaxcpi.scan(model, secret="f1=1")["secrets"]
    assert (secret["low"], secret["high"]) == (RATE, RATE)


def test_training_that_went_on_with_other_rows_gives_no_hard_bound():
    other, labels = table(1, 900)
    data = lightgbm.Dataset(other, labels["binary"])
    model = lightgbm.train({"objective": "binary", "verbose": -1}, data, 5, init_model=train("lightgbm", "binary"))
    report = jaxcpi.scan(model, secret="housing=1")
    assert (report["rows"], report["secrets"][0]["certainty"]) == (None, "estimate")


def test_ranges_bound_a_mean_and_a_cleaned_file_has_neither(tmp_path):
    report = jaxcpi.scan(train("lightgbm", "quantity", rounds=40, seed=4242), secret="mean(age)", clean=tmp_path / "m")
    (age,) = [each for each in report["statements"] if (each["figure"], each["column"]) == ("range", "age")]
    assert (age["low"], age["high"]) == (X.age.min(), X.age.max())
    assert holds(report["secrets"][0], X.age.mean()) and width(report["secrets"][0]) < 40
    assert [each["low"] for each in report["statements"] if each["figure"] == "seed"] == [4242]
    assert report["cleaned"]["secrets"][0]["low"] is None and "seed" not in (tmp_path / "m").read_text()


def test_cleaned_files_serve_the_libraries_own_classifiers(tmp_path):
    y, validation = LABELS["binary"], [(table(1, 300)[0], table(1, 300)[1]["binary"])]
    stopped = xgboost.XGBClassifier(enable_categorical=True, early_stopping_rounds=2, n_jobs=1)
    stopped.fit(X, y, eval_set=validation, verbose=False).save_model(tmp_path / "old.json")
    jaxcpi.scan(tmp_path / "old.json", clean=tmp_path / "new.json")
    (loaded := xgboost.XGBClassifier()).load_model(tmp_path / "new.json")
    np.testing.assert_allclose(loaded.predict_proba(X), stopped.predict_proba(X), atol=1e-6)
    assert "best_score" not in json.loads((tmp_path / "new.json").read_text())["learner"]["attributes"]

    named = catboost.CatBoostClassifier(20, verbose=0, allow_writing_files=False, random_seed=987654, thread_count=1)
    named.fit(X, np.array(["stay", "quit"])[y], ["job", "loan"])
    report = jaxcpi.scan(named, secret="outcome=quit", clean=tmp_path / "new.cbm")
    assert holds(report["secrets"][0], y.mean()) and width(report["secrets"][0]) < 1e-9
    loaded = catboost.CatBoostClassifier().load_model(str(tmp_path / "new.cbm"))
    assert (loaded.predict(X) == named.predict(X)).all() and (loaded.predict_proba(X) == named.predict_proba(X)).all()
    assert b"987654" not in (data := (tmp_path / "new.cbm").read_bytes()) and b"learn_best_error" not in data


@pytest.mark.parametrize("more", [{"booster": "gblinear"}, {"multi_strategy": "multi_output_tree"}])
def test_xgboosts_other_kinds_state_their_base_score(tmp_path, more):
    x = numbers_of(X)
    model = xgboost.train({"objective": "multi:softprob", "num_class": 3} | more, xgboost.DMatrix(x, LABELS["classes"]))
    report = jaxcpi.scan(path := saved(model, tmp_path, "json"), secret="y=2", clean=(out := tmp_path / "clean.json"))
    assert holds(report["secrets"][0], (LABELS["classes"] == 2).mean()) and report["secrets"][0]["certainty"] == "exact"
    np.testing.assert_allclose(answers("xgboost", out, x), answers("xgboost", path, x), atol=1e-6)
    assert open_forest(out).features == 4


def test_the_usual_hashes_are_catboosts():
    assert hashes.hashes_of(list(hashes.USUAL)) == hashes.USUAL


def test_a_category_that_no_counter_has_gets_a_message():
    with pytest.raises(jaxcpi.InputError, match="No training row had 'nurze' in 'job'"):
        jaxcpi.scan(train("catboost", "binary", rounds=30), secret="job=nurze")
