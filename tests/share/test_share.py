"""Every kind of model is handed over in a form that answers as the original does."""

import json

import flax.linen as nn
import joblib
import numpy as np
import pytest
from jax import export
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler

import jaxcpi
from jaxcpi.api.model import Model
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.share.folder import write_share
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings


def hand_over(folder, data, defense="equalize", secret="arrears=yes", label="accepts", **settings):
    dataset = load_dataset(data, Question(secrets=(secret,), label=label), None)
    plan = plan_of(dataset, StudySettings(seed=0, rows=300, epochs=1, **settings))
    shared, _ = train_shared(plan, plan.build(Runtime(), choose(defense)))
    return Model(shared), write_share(folder / "share", shared, dataset, {}, None)


def scaled_pipeline(step=None):
    numbers, categories = (step or StandardScaler(), ["age", "income"]), (OneHotEncoder(), ["channel", "arrears"])
    return make_pipeline(make_column_transformer(numbers, categories), LogisticRegression())


@pytest.mark.parametrize("estimator", ["logistic", "decision-tree", "xgboost", "lightgbm", scaled_pipeline()])
def test_an_estimator_runs_as_onnx_on_raw_columns(loans, tmp_path, estimator):
    model, share = hand_over(tmp_path, loans, estimator=estimator)
    native = {"xgboost": ["model.json"], "lightgbm": ["model.txt"]}.get(estimator, [])
    assert share.files == sorted(["MODEL_CARD.md", "encoder.json", "manifest.json", "model.onnx", *native])
    found = jaxcpi.predict(tmp_path / "share", loans[:500])
    assert (
        np.isclose(found, model.estimator.predict_proba(loans[:500].drop(columns="accepts")), atol=1e-4).mean() > 0.99
    )


def test_a_pipelines_own_scaler_sees_only_equalized_rows(loans, tmp_path):
    frame = loans.assign(age=(loans.arrears == "yes") * 1.0 + np.arange(len(loans)) % 7 * 1e-6)
    model, _ = hand_over(tmp_path, frame, estimator=scaled_pipeline())
    assert model.estimator[0].transformers_[0][1].mean_[0] == pytest.approx(0.5, abs=1e-4)


def test_what_does_not_convert_is_pickled_and_never_loaded_by_jaxcpi(loans, tmp_path):
    model, share = hand_over(tmp_path, loans, estimator=scaled_pipeline(FunctionTransformer(np.cbrt)))
    assert "model.joblib" in share.files and "model.onnx" not in share.files
    rows = loans[:50].drop(columns="accepts")
    np.testing.assert_allclose(
        joblib.load(tmp_path / "share" / "model.joblib").predict_proba(rows), model.predict_proba(rows), atol=1e-6
    )
    with pytest.raises(jaxcpi.InputError, match="loads none"):
        jaxcpi.predict(tmp_path / "share", rows)


class Gated(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(2)(nn.tanh(nn.Dense(4)(x)) * nn.sigmoid(nn.Dense(4)(x)))


def test_a_module_of_ones_own_runs_without_its_code_and_names_no_path(loans, tmp_path):
    model, _ = hand_over(tmp_path, loans, model=Gated())
    program = (tmp_path / "share" / "model.jaxexport").read_bytes()
    found = export.deserialize(bytearray(program)).call(model.transform(loans[:9]))
    np.testing.assert_allclose(found, model.predict_proba(loans[:9]), atol=1e-5)
    assert b"test_share" not in program


def test_a_cnn_runs_as_onnx_on_images(loans, tmp_path):
    generator = np.random.default_rng(0)
    images = {"x": generator.integers(256, size=(600, 12, 14), dtype=np.uint8), "y": generator.integers(3, size=600)}
    model, _ = hand_over(tmp_path, images | {"g": np.arange(600) % 2}, secret="g=1", label="y")
    np.testing.assert_allclose(jaxcpi.predict(tmp_path / "share", images), model.predict_proba(images), atol=1e-4)
    assert json.loads((tmp_path / "share" / "encoder.json").read_text())["image"] == [12, 14]
    with pytest.raises(jaxcpi.InputError, match="takes images"):
        jaxcpi.predict(tmp_path / "share", loans)
