"""One test for each way in which a protected file used to differ from the file that it replaces."""

import json
import re

import catboost
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from scipy import sparse

from jaxcpi import InputError
from jaxcpi.trainers.model_file import model_file
from tests.replacing import card_answers, customers, planned, replaced

X, SCORE, DRAW = customers()
Y, GENERATOR = DRAW(SCORE), np.random.default_rng(1)
CHANCE = GENERATOR.random(len(X))
LIGHT = {"objective": "binary", "num_leaves": 6, "verbose": -1, "num_threads": 1, "learning_rate": 0.2}
CAT = {
    "iterations": 15,
    "depth": 3,
    "learning_rate": 0.3,
    "verbose": 0,
    "allow_writing_files": False,
    "thread_count": 1,
}
BOOST = {"n_estimators": 15, "max_depth": 3, "n_jobs": 1}


def light(folder, x, y, dataset=None, **settings):
    model = lightgbm.train(LIGHT | settings, lightgbm.Dataset(x, y, **dataset or {}), 15)
    model.save_model(folder / "old")
    return model


def saved(folder, model):
    model.save_model(str(path := folder / "old.json"))
    return path.rename(folder / "old") and model


def new_light(result):
    return lightgbm.Booster(model_file=result.folder / "model.txt")


def new_boost(result, kind=xgboost.XGBClassifier):
    (model := kind(n_jobs=1)).load_model(result.folder / "model.json")
    return model


def new_cat(result):
    return catboost.CatBoostClassifier().load_model(str(result.folder / "model.cbm"))


def assert_alike(old, new):
    assert np.corrcoef(old, new)[0, 1] > 0.93 and abs(new.mean() - old.mean()) < 0.15 * old.std()


def one_of(values):
    return np.array(values)[(CHANCE * len(values)).astype(int)]


def as_csv(folder, table):
    table.to_csv(folder / "table.csv", index=False)
    return folder / "table.csv"


@pytest.mark.parametrize(
    "values", [["basic ", "gold  ", " ?"], [False, True], ["1", "2", "3"], ["low", "Very High", "mid"]]
)
def test_categories_keep_their_spelling_type_and_codes(tmp_path, values):
    x = X.assign(**{"my plan": pd.Categorical(one_of(values), values)})
    old = light(tmp_path, x, y := DRAW(SCORE + 3 * (x["my plan"] == values[1])))
    new = new_light(result := replaced(as_csv(tmp_path, x.assign(y=y)), tmp_path, model=tmp_path / "old"))
    assert "model.onnx" in result.share.files
    assert json.dumps(new.pandas_categorical) == json.dumps([values]) and new.feature_name() == old.feature_name()
    for given in (x, x.assign(**{"my plan": x["my plan"].cat.codes}).to_numpy()):
        assert_alike(old.predict(given), new.predict(given))


def test_boolean_inputs_stay_boolean_and_still_convert_to_onnx(tmp_path):
    table = X.assign(plan=one_of(["basic", "gold", "trial"]))
    x, y = pd.get_dummies(table), DRAW(SCORE + 2 * (table.plan == "gold"))
    old = saved(tmp_path, xgboost.XGBClassifier(**BOOST).fit(x, y))
    result = replaced(table.assign(y=y), tmp_path, model=tmp_path / "old")
    assert new_boost(result).get_booster().feature_types == old.get_booster().feature_types
    assert "model.onnx" in result.share.files
    assert_alike(old.predict_proba(x)[:, 1], new_boost(result).predict_proba(x)[:, 1])


def test_whole_numbers_stay_their_own_codes(tmp_path):
    x = X.assign(branch=one_of([1, 2, 3, 4, 7]))
    old = light(tmp_path, x, y := DRAW(SCORE + 4 * (x.branch % 2) - 2), {"categorical_feature": ["branch"]})
    new = new_light(replaced(x.assign(y=y), tmp_path, model=tmp_path / "old"))
    for given in (x, x.to_numpy()):
        assert_alike(old.predict(given), new.predict(given))


def test_a_category_that_the_selected_rows_lack_does_not_raise(tmp_path):
    x = X.assign(job=pd.Categorical([*one_of(["nurse", "cook"])[:-6], *"uvwxyz"], ["nurse", "cook", *"uvwxyz", "none"]))
    y = DRAW(SCORE + 2 * (x.job == "cook"))
    old = saved(tmp_path, xgboost.XGBClassifier(**BOOST, learning_rate=0.05, enable_categorical=True).fit(x, y))
    new = new_boost(replaced(x.assign(y=y), tmp_path, model=tmp_path / "old"))
    for given in (x, x.assign(job=x.job.cat.codes).to_numpy()):
        assert_alike(old.predict_proba(given)[:, 1], new.predict_proba(given)[:, 1])


@pytest.mark.parametrize("order", [["a", "b", "c"], ["c", "a", "b"]])
def test_codes_that_the_file_does_not_list_are_tested_on_the_table(tmp_path, order):
    table = X.assign(plan=one_of(["a", "b", "c"]))
    x, y = table.assign(plan=table.plan.map(order.index)), DRAW(SCORE + 3 * (table.plan == "a"))
    old = light(tmp_path, x, y, {"categorical_feature": ["plan"]})
    if order == sorted(order):
        assert_alike(
            old.predict(x), new_light(replaced(table.assign(y=y), tmp_path, model=tmp_path / "old")).predict(x)
        )
    else:
        with pytest.raises(InputError, match="takes 'plan' as codes that it does not list"):
            replaced(table.assign(y=y), tmp_path, model=tmp_path / "old")


def test_a_missing_category_gets_the_name_that_the_owner_gave_it(tmp_path):
    table = X.assign(plan=pd.Series(one_of(["Basic", "Gold", "none"])).replace("none", None))
    x, y = table.assign(plan=table.plan.str.lower().fillna("missing")), DRAW(SCORE + 3 * table.plan.isna())
    old = catboost.CatBoostClassifier(**CAT, cat_features=["plan"]).fit(x, y)
    old.save_model(str(tmp_path / "old"))
    result = replaced(table.assign(y=y), tmp_path, model=tmp_path / "old")
    assert_alike(old.predict_proba(x)[:, 1], new_cat(result).predict_proba(x)[:, 1])
    np.testing.assert_allclose(card_answers(result.folder, table)[-1], new_cat(result).predict_proba(x))


def test_the_owners_coding_of_the_label_is_kept(tmp_path):
    old = light(tmp_path, X, Y)
    result = replaced(X.assign(y=np.where(Y, "bad", "good")), tmp_path, model=tmp_path / "old")
    assert_alike(old.predict(X), new_light(result).predict(X))
    assert "in the order 'good', 'bad'" in result.notes
    np.testing.assert_allclose(card_answers(result.folder, X)[0][:, 0], new_light(result).predict(X), atol=1e-4)


def test_catboost_keeps_its_class_order_weights_and_threshold(tmp_path):
    y = np.where(Y, "churns", "stays")
    old = catboost.CatBoostClassifier(**CAT, class_weights={"stays": 1, "churns": 5}).fit(X, y)
    old.set_probability_threshold(0.2)
    old.save_model(str(tmp_path / "old"))
    new = new_cat(replaced(X.assign(y=y), tmp_path, model=tmp_path / "old"))
    assert list(new.classes_) == ["stays", "churns"] and new.get_all_params()["class_weights"] == [1, 5]
    assert new.get_probability_threshold() == 0.2 and (new.predict(X) == old.predict(X)).mean() > 0.9


def test_a_label_on_another_scale_is_named(tmp_path):
    price = np.exp(12 + 0.3 * SCORE + CHANCE / 5).round()
    saved(tmp_path, xgboost.XGBRegressor(**BOOST).fit(X, np.log1p(price)))
    with pytest.raises(InputError, match=r"trained on log(1p)?\(y\).*--label.*--allow-different"):
        replaced(X.assign(y=price), tmp_path, model=tmp_path / "old")
    record = replaced(X.assign(y=price), tmp_path, model=tmp_path / "old", allow_different=True).reproduction
    assert not record["reproduced"] and "probably trained on log" in record["warnings"][0]


@pytest.mark.parametrize("missing", [0, -999])
def test_a_number_that_stood_for_a_missing_value_still_does(tmp_path, missing):
    table = X.assign(loans=one_of([missing, 1, 2, 3]))
    y = DRAW(SCORE + table.loans.replace(missing, 4) - 2)
    x = sparse.csr_matrix(table.to_numpy(float)) if missing == 0 else table.replace(missing, np.nan).to_numpy()
    old = saved(tmp_path, xgboost.XGBClassifier(**BOOST).fit(x, y))
    new = new_boost(replaced(table.assign(y=y), tmp_path, model=tmp_path / "old"))
    assert new.get_booster().feature_names is None
    assert_alike(old.predict_proba(x)[:, 1], new.get_booster().predict(xgboost.DMatrix(x)))


def test_where_zeros_may_have_been_missing_the_new_model_suits_both(tmp_path):
    y = DRAW(SCORE - X.owner)
    old = saved(tmp_path, xgboost.XGBClassifier(**BOOST).fit(x := sparse.csr_matrix(X.to_numpy(float)), y))
    result = replaced(X.assign(y=y), tmp_path, model=tmp_path / "old")
    np.testing.assert_array_equal(new_boost(result).predict_proba(x), new_boost(result).predict_proba(x.toarray()))
    assert_alike(old.predict_proba(x)[:, 1], new_boost(result).predict_proba(x)[:, 1])


def test_a_forest_stays_a_forest_and_several_quantiles_are_refused(tmp_path):
    y = 10 + SCORE + CHANCE
    old = saved(tmp_path, xgboost.XGBRFRegressor(n_estimators=10, max_depth=4, n_jobs=1).fit(X, y))
    new = new_boost(replaced(X.assign(y=y), tmp_path, model=tmp_path / "old"), xgboost.XGBRegressor)
    assert len(new.get_booster().get_dump()) == 10 and new.get_booster().num_boosted_rounds() == 1
    assert_alike(old.predict(X), new.predict(X))
    saved(tmp_path, xgboost.XGBRegressor(**BOOST, objective="reg:quantileerror", quantile_alpha=[0.1, 0.9]).fit(X, y))
    with pytest.raises(InputError, match="has 2 outputs"):
        model_file(tmp_path / "old")


@pytest.mark.parametrize("objective", ["reg:squarederror", "reg:absoluteerror", "reg:quantileerror", "count:poisson"])
def test_the_learning_rate_and_the_penalty_are_read_off_the_trees(tmp_path, objective):
    more = {"quantile_alpha": 0.8} if "quantile" in objective else {}
    model = xgboost.XGBRegressor(**BOOST, objective=objective, learning_rate=0.05, reg_lambda=7, **more)
    saved(tmp_path, model.fit(X, 10 + SCORE + CHANCE))
    settings = model_file(tmp_path / "old").held.settings
    assert (settings["learning_rate"], settings["reg_lambda"]) == (0.05, 7)


def test_a_label_of_fractions_keeps_its_logistic_objective(tmp_path):
    old = light(tmp_path, X, y := 1 / (1 + np.exp(-SCORE - CHANCE)), objective="cross_entropy")
    assert_alike(old.predict(X), new_light(replaced(X.assign(y=y), tmp_path, model=tmp_path / "old")).predict(X))


def test_focal_loss_is_a_classifiers(tmp_path):
    model = catboost.CatBoostClassifier(**CAT, loss_function="Focal:focal_alpha=0.25;focal_gamma=2")
    model.fit(X, Y).save_model(str(tmp_path / "old"))
    assert not model_file(tmp_path / "old").held.regression


LABEL = ("y", "y=1", (0.2, 0.4))
SELECTED_ODDS = 0.2 / 0.6


def test_a_bagging_fraction_from_a_training_split_is_worked_out_anew(tmp_path):
    light(tmp_path, X[:1500], Y[:1500], bagging_freq=1, neg_bagging_fraction=Y[:1500].sum() / (1 - Y[:1500]).sum())
    text = (replaced(X.assign(y=Y), tmp_path, *LABEL, model=tmp_path / "old").folder / "model.txt").read_text()
    assert float(re.search(r"neg_bagging_fraction: (.*)\]", text)[1]) == pytest.approx(SELECTED_ODDS, abs=0.002)


def test_a_threshold_at_the_base_rate_is_worked_out_anew(tmp_path):
    (old := catboost.CatBoostClassifier(**CAT).fit(X, Y)).set_probability_threshold(Y[:1500].mean())
    old.save_model(str(tmp_path / "old"))
    new = new_cat(replaced(X.assign(y=Y), tmp_path, *LABEL, model=tmp_path / "old"))
    assert new.get_probability_threshold() == pytest.approx(0.25, abs=0.002) and abs(Y.mean() - 0.25) > 0.04


@pytest.mark.parametrize(
    "settings",
    [
        {"scale_pos_weight": 3.1416 * (Y == 0).sum() / Y.sum()},
        {"loss_function": f"Focal:focal_alpha={1 - Y.mean()};focal_gamma=2"},
    ],
)
def test_a_setting_from_the_label_that_cannot_be_worked_out_anew_voids_the_proof(tmp_path, settings):
    catboost.CatBoostClassifier(**CAT, **settings).fit(X, Y).save_model(str(tmp_path / "old"))
    with pytest.raises(InputError, match=r"No proof holds.*(class_weights|focal_alpha)"):
        replaced(X.assign(y=Y), tmp_path, *LABEL, model=tmp_path / "old")


def test_balanced_class_weights_are_found_although_the_file_does_not_hold_them(tmp_path):
    old = light(tmp_path, X, Y, {"weight": np.where(Y, 0.5 / Y.mean(), 0.5 / (1 - Y.mean()))})
    result = replaced(X.assign(y=Y), tmp_path, model=tmp_path / "old")
    assert_alike(old.predict(X), new_light(result).predict(X))
    assert "class_weight='balanced'" in result.notes and result.reproduction["correlation"] > 0.999


def test_a_value_cannot_smuggle_in_another_setting(tmp_path):
    (tmp_path / "forced.json").write_text('{"feature": 1, "threshold": 0}')
    text = light(tmp_path, X, Y).model_to_string()
    (tmp_path / "old").write_text(
        text.replace("method: basic]", f"method: basic forcedsplits_filename={tmp_path}/forced.json]")
    )
    result = replaced(X.assign(y=Y), tmp_path, model=tmp_path / "old")
    assert b"forced.json" not in result.contents and "not copied" in result.notes


def test_absurd_sizes_are_capped(tmp_path):
    text = light(tmp_path, X, Y).model_to_string().replace("[num_iterations: 15]", "[num_iterations: 2000000000]")
    (tmp_path / "old").write_text(text.replace("[max_bin: 255]", "[max_bin: 100000000]"))
    spec = model_file(tmp_path / "old").held
    assert (spec.settings["n_estimators"], spec.settings["max_bin"]) == (20_000, 4095) and "capped" in spec.notes[0]


@pytest.mark.parametrize(
    ("library", "sound", "damaged"),
    [
        ("lightgbm", b"[tweedie_variance_power: 1.5]", b'[tweedie_variance_power: ""]'),
        ("lightgbm", b"[learning_rate: 0.2]", b"[learning_rate: nan]"),
        ("lightgbm", b"[monotone_constraints: ]", b"[monotone_constraints: 1,7]"),
        ("lightgbm", b"sigmoid:1", b"sigmoid:-1"),
        ("xgboost", b'"scale_pos_weight":"1"', b'"scale_pos_weight":1'),
        ("xgboost", b'"attributes":{', b'"attributes":{"best_iteration":"99",'),
        ("catboost", b"Author", b"Aut\xffor"),
        ("catboost", b'"depth":3', b'"depth":x'),
    ],
)
def test_a_file_with_damaged_settings_gets_one_message(tmp_path, library, sound, damaged):
    if library == "lightgbm":
        light(tmp_path, X[:100], Y[:100])
    elif library == "xgboost":
        saved(tmp_path, xgboost.XGBClassifier(**BOOST).fit(X[:100], Y[:100]))
    else:
        catboost.CatBoostClassifier(**CAT).fit(X[:100], Y[:100]).save_model(str(tmp_path / "old"))
    data = (tmp_path / "old").read_bytes()
    assert sound in data
    (tmp_path / "old").write_bytes(data.replace(sound, damaged))
    with pytest.raises(InputError, match="is damaged") as raised:
        model_file(tmp_path / "old")
    assert "\n" not in str(raised.value)


def violations(tmp_path, column, values, **question):
    light(tmp_path, X.assign(kind=pd.Categorical(column, values)), Y)
    return " ".join(
        each.sentence for each in planned(X.assign(kind=column, y=Y), model=tmp_path / "old", **question).violations
    )


def test_an_order_by_frequency_voids_the_proof_only_if_it_follows_the_secret(tmp_path):
    column = np.where((X.owner == 1) & (CHANCE < 0.9), "house", np.where(CHANCE < 0.9, "flat", "boat"))
    by_frequency = sorted(["house", "flat", "boat"], key=lambda value: -(column == value).sum())
    assert "in the order of their frequency" in violations(tmp_path, column, by_frequency)
    assert not violations(tmp_path, column, sorted(by_frequency))
    assert not violations(tmp_path, one_of(["z", "z", "z", "m", "m", "a"]), ["z", "m", "a"])


def test_rare_categories_void_the_proof_only_if_their_number_follows_the_secret(tmp_path):
    names = np.array([f"agent {number}" for number in range(len(X))], object)
    for rare, found in (((CHANCE < 0.06) & (X.owner == 1), True), (CHANCE < 0.03, False)):
        column = np.where(rare, names, one_of(["branch", "web"]))
        assert ("lists rare categories" in violations(tmp_path, column, sorted(set(column)))) == found
