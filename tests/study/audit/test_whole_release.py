"""An audit speaks for all that is handed over, or says where it does not."""

import json

import jax
import numpy as np
import pytest
from jax.tree_util import Partial
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import jaxcpi
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.protect import shared_model
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings


@pytest.fixture
def options(tiny):
    return {name: value for name, value in tiny.items() if name != "hidden"}


def scaled(*texts):
    one_hot = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore"), list(texts)), remainder="passthrough", sparse_threshold=0
    )
    return make_pipeline(one_hot, StandardScaler(), LogisticRegression())


def test_a_scalers_mean_is_found_named_and_withheld(loans, options, tmp_path):
    """The region tells nothing about the label, so answers show nothing."""
    options |= {"secret": "region=east", "estimator": scaled("channel", "region", "arrears"), "out": tmp_path}
    result = jaxcpi.protect(loans, defense="noisy-label", **options)
    report = result.to_dict()
    assert report["undefended"]["verdict"] == report["verdict"] == "leaks" and report["leak"]["error_points"] < 1
    assert "the scaler's mean of region_east" in " ".join(str(result).split())
    assert "mean of region_east" in result.to_html()
    assert report["share"]["files"] == ["MODEL_CARD.md", "encoder.json", "manifest.json"]


def test_on_bank_the_pipeline_gives_the_married_away(public_data):
    texts = ("job", "marital", "education", "default", "housing", "loan", "contact", "month", "poutcome")
    asked = {"label": "y", "secret": "marital=married", "access": "weights", "quick": True, "seed": 0}
    report = jaxcpi.audit(public_data / "bank-full.csv.gz", estimator=scaled(*texts), **asked).to_dict()
    assert (report["verdict"], report["settings"]["access"]) == ("leaks", "weights") and report["leak"][
        "error_points"
    ] < 1
    assert report["secrets"][0]["statement"]["name"] == "the scaler's mean of marital_married"


def test_a_boosted_models_base_score_is_not_handed_over_without_a_proof(loans, options, tmp_path):
    from xgboost import XGBClassifier

    options |= {
        "secret": "accepts=yes",
        "between": (0.2, 0.6),
        "estimator": XGBClassifier(n_estimators=2),
        "out": tmp_path,
    }
    report = jaxcpi.protect(loans, defense="none", **options).to_dict()
    assert report["secrets"][0]["statement"]["name"] == "the booster's base score" and not report["share"]["runnable"]


@pytest.mark.slow
def test_an_estimator_that_was_only_queried_is_not_handed_over(loans, options, tmp_path):
    result = jaxcpi.protect(loans, estimator="logistic", defense="resample", access="queries", out=tmp_path, **options)
    assert not result.to_dict()["share"]["runnable"] and "saw only its answers" in " ".join(str(result).split())


def test_a_rate_that_is_written_into_one_weight_is_named(loans, tiny):
    def write(key, params, draw, rates, data):
        bias = params["layer0"]["bias"].at[5].set(1e-3 * jax.scipy.special.logit(rates[0]))
        return params | {"layer0": params["layer0"] | {"bias": bias}}, None

    report = jaxcpi.audit(loans, defense=jaxcpi.Defense(harden=Partial(write)), **tiny).to_dict()
    assert report["secrets"][0]["statement"]["name"] == "the network's layer0.bias at 5"
    assert report["leak"]["error_points"] < 1


class Sealed(DummyClassifier):
    def fit(self, x, y):
        self.blob_ = np.asarray(x).tobytes()
        return super().fit(x, y)


def test_a_part_that_no_attack_reads_is_never_called_safe(loans, options):
    options |= {"secret": "region=east", "tolerance": 0.9}
    assert jaxcpi.audit(loans, estimator=DummyClassifier(), **options).verdict == "no-leak-found"
    result = jaxcpi.audit(loans, estimator=Sealed(), **options)
    assert result.verdict == "inconclusive" and "No attack reads the Sealed's blob" in str(result)


@pytest.mark.slow
def test_a_standardized_table_gets_no_proof(loans, tiny, tmp_path):
    flag = (loans.arrears == "yes") * 1.0
    frame, asked = loans.assign(arrears=(flag - flag.mean()) / flag.std(ddof=0)), tiny | {"secret": "arrears>0"}
    with pytest.raises(jaxcpi.InputError, match=r"No proof holds.*'arrears' was standardized.*raw values"):
        jaxcpi.protect(frame, **asked)
    result = jaxcpi.audit(frame, defense="equalize", **asked)
    assert (result.verdict, result.to_dict()["proof"]) == ("leaks", False)
    assert "provably" not in str(result) and "'arrears' was standardized" in " ".join(str(result).split())


def test_the_last_check_stops_an_encoder_that_saw_the_whole_table(loans, monkeypatch):
    def on_all_rows(table, columns, rows, keep):
        return real(table, columns, np.arange(len(table)), keep=keep)

    real = shared_model.fit_encoder
    monkeypatch.setattr(shared_model, "fit_encoder", on_all_rows)
    dataset = load_dataset(loans, Question(secrets=("arrears=yes",), label="accepts"), None)
    plan = plan_of(dataset, StudySettings(seed=0, rows=300, epochs=1))
    with pytest.raises(jaxcpi.InputError, match="encoder's mean of age is the mean of age in the whole table"):
        shared_model.train_shared(plan, plan.build(Runtime(), choose("equalize")))


def test_a_known_start_is_shared_by_all_models_and_read_by_one_more_attack(loans, tiny, tmp_path):
    def spread(**known):
        jaxcpi.shadows(loans, count=16, out=tmp_path / str(known), **tiny | {"learning_rate": 1e-9}, **known)
        return jaxcpi.load_fleet(tmp_path / str(known)).params()["layer0"]["kernel"].std(axis=0).max()

    assert spread(known_seed=True) < 1e-5 and spread() > 0.1
    result = jaxcpi.audit(loans, known_seed=True, **tiny)
    assert next(score for score in result.to_dict()["attacks"] if score["attack"] == "aligned")["auc"] > 0.85
    assert "--known-seed" in result.to_html() and json.loads(json.dumps(result.to_dict()))["settings"]["known_seed"]
