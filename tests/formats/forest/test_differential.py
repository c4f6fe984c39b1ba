"""Boosted models with settings drawn at random, against the table that they were trained on and their own library."""

import warnings
from collections import Counter

import catboost
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

import jaxcpi
from tests.formats.forest.test_scan import for_catboost
from tests.formats.forests import open_forest
from tests.formats.truth import holds, mask, table, true_value

OBJECTIVES = {
    "lightgbm": {
        "binary": ["binary", "cross_entropy"],
        "classes": ["multiclass", "multiclassova"],
        "quantity": ["regression", "regression_l1", "huber", "quantile", "poisson", "gamma", "tweedie"],
    },
    "xgboost": {
        "binary": ["binary:logistic", "binary:logitraw", "binary:hinge"],
        "classes": ["multi:softprob"],
        "quantity": [
            *("reg:squarederror", "reg:absoluteerror", "reg:pseudohubererror", "reg:squaredlogerror"),
            *("count:poisson", "reg:gamma", "reg:tweedie"),
        ],
    },
    "catboost": {
        "binary": ["Logloss", "CrossEntropy"],
        "classes": ["MultiClass", "MultiClassOneVsAll"],
        "quantity": ["RMSE", "MAE", "Quantile:alpha=0.7", "Huber:delta=2"],
    },
    "sklearn": {"binary": ["log_loss"], "classes": ["log_loss"], "quantity": ["squared_error", "poisson", "gamma"]},
}
SETTINGS = {
    "lightgbm": [
        *({}, {"boosting": "dart", "skip_drop": 0}, {"boosting": "rf", "bagging_fraction": 0.7, "bagging_freq": 1}),
        *({"data_sample_strategy": "goss", "learning_rate": 0.4}, {"bagging_fraction": 0.6, "bagging_freq": 2}),
        *({"use_quantized_grad": True}, {"zero_as_missing": True}, {"use_missing": False}, {"learning_rate": 1}),
        *({"lambda_l1": 8, "lambda_l2": 3}, {"max_delta_step": 0.3}, {"path_smooth": 10}),
    ],
    "xgboost": [
        *({}, {"booster": "dart", "rate_drop": 0.3}, {"subsample": 0.7}, {"tree_method": "approx"}, {"alpha": 5}),
        *({"num_parallel_tree": 2, "colsample_bynode": 0.5}, {"max_delta_step": 0.3}, {"max_cat_to_onehot": 20}),
    ],
    "catboost": [
        *({}, {"langevin": True}, {"posterior_sampling": True}, {"model_shrink_rate": 0.02}, {"nan_mode": "Max"}),
        *({"grow_policy": "Depthwise"}, {"boosting_type": "Ordered"}, {"one_hot_max_size": 20}),
    ],
    "sklearn": [{}, {"early_stopping": True}, {"l2_regularization": 3}, {"max_bins": 16}],
}


def drawn(library, seed):
    """A model, its table and label, and the assumptions that are false of them."""
    random = np.random.default_rng(seed)

    def one_of(choices):
        return choices[random.integers(len(choices))]

    gaps, task = random.random() < 0.5, one_of(["binary", "binary", "classes", "quantity", "quantity"])
    x, labels = table(seed, int(random.integers(600, 2000)), gaps)
    y = labels[task] if task != "quantity" else labels[task].clip(0.5)
    kinds = random.integers(5, 15)
    school = random.choice(kinds, len(x), p=random.dirichlet(np.ones(kinds)))
    x["school"] = pd.Categorical(np.char.add("s", school.astype(str)))
    x["school"] = x.school.mask(random.random(len(x)) < 0.2 * gaps)
    x["grade"] = pd.Categorical((y > np.median(y)) + random.integers(1, 4, len(x)), ordered=random.random() < 0.5)
    y = np.where(random.random(len(x)) < random.uniform(0, 0.6, kinds)[school], y.min(), y)
    weight = random.uniform(0.5, 1.5, len(x)) * (1 + 0.5 * (y > y.mean())) if random.random() < 0.25 else None
    offset = random.normal(0.3, 0.2, len(x)) if task != "classes" and random.random() < 0.25 else None
    objective, more, rounds = one_of(OBJECTIVES[library][task]), one_of(SETTINGS[library]), int(random.integers(3, 25))
    if library in ("lightgbm", "xgboost"):
        more = {"objective": objective, "seed": seed, **({"num_class": 3} if task == "classes" else {}), **more}
    if library == "lightgbm":
        offset = None if more.get("boosting") == "rf" else offset
        data = lightgbm.Dataset(x, y, weight=weight, init_score=offset, params={"verbose": -1} | more)
        model = lightgbm.train({"num_leaves": 12, "verbose": -1, "num_threads": 1} | more, data, rounds)
    elif library == "xgboost":
        data = xgboost.DMatrix(x, y, weight=weight, base_margin=offset, enable_categorical=True, nthread=1)
        model = xgboost.train({"max_depth": int(random.integers(3, 7)), "nthread": 1} | more, data, rounds)
    elif library == "catboost":
        more = {"loss_function": objective, "depth": 4, "verbose": 0, "thread_count": 1, "random_seed": seed} | more
        shrinks = more.keys() & {"langevin", "posterior_sampling", "model_shrink_rate"}
        offset = None if shrinks else offset
        model = catboost.CatBoost({"iterations": rounds, "allow_writing_files": False} | more)
        model.fit(for_catboost(x), y, list(x.select_dtypes("category")), sample_weight=weight, baseline=offset)
    else:
        kind = HistGradientBoostingRegressor if task == "quantity" else HistGradientBoostingClassifier
        model, offset = kind(loss=objective, max_iter=rounds, random_state=seed, **more).fit(x, y, weight), None
    false = {f"{name} has no missing values" for name in x if x[name].hasnans}
    false |= {f"{name} holds {kind}" for name in ("income", "debt") for kind in ("whole numbers", "only 0 and 1")}
    if weight is not None:
        false.add("all rows weigh the same")
    if offset is not None:
        false |= {f"it was trained without {words}" for words in ("init_score", "a base margin", "a baseline")}
    return model, x, y, false


def predictions(library, path, x):
    if library == "catboost":
        return catboost.CatBoost().load_model(str(path)).predict(for_catboost(x))
    if library == "xgboost":
        data = xgboost.DMatrix(x, enable_categorical=True, nthread=1)
        return xgboost.Booster(model_file=path).predict(data, output_margin=True)
    return lightgbm.Booster(model_file=path).predict(x, num_threads=1)


def tally(library, seed, folder):
    """Asserts what must always hold. Returns the counts of hard statements, of estimates, and of those that miss."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model, x, y, false = drawn(library, seed)
    secrets = ["housing=1", "age>50", "income<0", "debt>0", "mean(label)" if y.max() > 2 else "label=1"]
    suffix = {"lightgbm": "txt", "xgboost": "json", "catboost": "cbm"}.get(library)
    path, out = folder / f"{seed}.{suffix}", folder / f"{seed}-clean.{suffix}"
    if suffix:
        model.save_model(str(path))
    report = jaxcpi.scan(path if suffix else model, secret=secrets, clean=out if suffix else None)
    truths = [mask(x, text).mean() for text in secrets[:-1]] + [y.mean() if y.max() > 2 else (y == 1).mean()]
    pairs = [(each, true_value(each, x.astype({"grade": str}), y)) for each in report["statements"]]
    counts = Counter()
    for entry, truth in (*pairs, *zip(report["secrets"], truths, strict=True)):
        if truth is None or entry["certainty"] is None or false & set(entry["assumes"]):
            continue
        hard = entry["certainty"] != "estimate"
        assert holds(entry, truth) or not hard, (library, seed, entry, truth)
        counts["hard" if hard else "estimates"] += 1
        counts["missed"] += not holds(entry, truth)
    if suffix:
        fresh = x.apply(lambda column: column.sample(frac=1, random_state=column.nunique()).reset_index(drop=True))
        old, new = (predictions(library, each, fresh) for each in (path, out))
        np.testing.assert_allclose(new, old, rtol=0, atol=3e-6 * max(abs(old).max(), 1), err_msg=f"{library} {seed}")
        forest, cleaned = open_forest(out), report["cleaned"]
        stored = np.append(forest.nodes.value, _start(forest))
        forms = [truths[-1], np.log(truths[-1]), np.log(truths[-1] / abs(1 - truths[-1]))]
        shows = np.isclose(stored[:, None], forms, rtol=2e-7, atol=0).any()
        assert not forest.nodes.weight.any() and (cleaned["leaks"] or not shows), (library, seed)
        counts.update(cleaned=1, compared=cleaned["compared"], left=cleaned["leaks"])
    return counts


def _start(forest):
    return forest.rest.get("base score") or np.ravel((forest.rest.get("scale and bias") or [0, []])[1]).tolist()


def check(library, seeds, folder):
    counts = sum((tally(library, seed, folder) for seed in seeds), Counter())
    # XGBoost stores sums of Hessians and not counts, so few of its statements are hard.
    assert counts["hard"] > (2 if library == "xgboost" else 4) * len(seeds), counts
    assert counts["compared"] == counts["cleaned"], counts
    assert counts["missed"] <= 0.05 * counts["estimates"], counts
    return counts


@pytest.mark.parametrize("library", OBJECTIVES)
def test_hard_statements_hold_and_cleaned_files_predict_the_same(library, tmp_path):
    check(library, range(12), tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("library", OBJECTIVES)
def test_the_same_in_many_more_models(library, tmp_path):
    print(library, check(library, range(1000, 1120), tmp_path))


@pytest.mark.parametrize("seed", [1057, 1064, 1068, 1085])
def test_first_leaves_that_stay_at_the_starting_score_are_reported(tmp_path, seed):
    assert tally("lightgbm", seed, tmp_path)["left"] == 1
