"""What every trainer must do: train a fleet that an attacker can read, and hand over a model that runs."""

import flax.linen as nn
import numpy as np
import pytest
from catboost import CatBoostClassifier

import jaxcpi
from jaxcpi.attacks.statements import stored_numbers
from jaxcpi.attacks.views import view_name
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.share.folder import write_share
from jaxcpi.study.audit.observe import observe
from jaxcpi.study.audit.plan import plan_of
from jaxcpi.study.protect.cost import baselines_of, cost_on_twins
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.trainers.registry import TRAINERS


class Own(nn.Module):
    @nn.compact
    def __call__(self, x):
        return nn.Dense(2)(nn.tanh(nn.Dense(4)(x)))


def pictures(generator, rows, rate=0.4):
    y = generator.integers(2, size=rows)
    x = generator.integers(100, size=(rows, 12, 12)) + 100 * y[:, None, None] * (np.arange(12) < 6)
    return {"x": x.astype(np.uint8), "accepts": y, "arrears": np.where(generator.random(rows) < rate, "yes", "no")}


KINDS = {"mlp": {"hidden": (8,)}, "cnn": {}, "own module": {"model": Own()}}
KINDS |= {name: {"estimator": name} for name in TRAINERS}


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind == "catboost")) for kind in KINDS]
)
def test_a_trainer_makes_a_fleet_and_a_release(loans, tmp_path, kind):
    data = pictures(np.random.default_rng(0), 1500) if kind == "cnn" else loans[:1500]
    dataset = load_dataset(data, Question(secrets=("arrears=yes",), label="accepts"), None)
    sizes = {"rows": 256, "epochs": 8, "learning_rate": 0.01, "shadows": 16, "victims": 16}
    plan = plan_of(dataset, StudySettings(seed=0, **sizes, **KINDS[kind]))
    built = plan.build(Runtime(), choose("equalize"))

    victims = observe(plan, Runtime(), "victims", built, 16)
    numbers = victims.views[0][view_name(stored_numbers)]
    assert len(numbers) == 16 and np.isfinite(numbers).all() and (numbers[0] != numbers[2]).any()
    assert all(plan.trainer.release_info.place(column).words for column in (0, numbers.shape[1] - 1))
    assert not plan.trainer.release_info.unread and not plan.violations
    np.testing.assert_allclose(victims.test_answers.sum(axis=-1), 1, atol=1e-4)

    release, training = train_shared(plan, built)
    trained_on = len(training.index)
    assert 250 < trained_on <= 256
    assert cost_on_twins(plan, built, (), baselines_of(plan, Runtime(), 2)).utility.auc > 0.65
    rows = np.arange(50)
    np.testing.assert_allclose(
        release.answers(release.transform(data))[rows], release.answers(release.inputs_at(dataset, rows)), atol=1e-5
    )
    share = write_share(tmp_path / "share", release, dataset, {}, None)
    assert share.runnable and {"MODEL_CARD.md", "encoder.json"} < set(share.files)
    if kind == "catboost":
        assert "model.cbm" in share.files and "has categories" in share.notes[0]
    elif kind in ("mlp", "cnn") or (kind in TRAINERS and TRAINERS[kind].estimator):
        ours = release.answers(release.transform(data))
        assert np.isclose(jaxcpi.predict(tmp_path / "share", data), ours, atol=1e-4).mean() > 0.99


@pytest.mark.parametrize("kind", ["mlp", *(name for name, entry in TRAINERS.items() if entry.estimator)])
def test_a_regression_is_handed_over_as_onnx(loans, tmp_path, kind):
    data = loans[:1500].assign(spend=loans["income"] / 100 + 10 * loans["age"] + 200 * (loans["arrears"] == "yes"))
    data = data.select_dtypes("number") if kind == "catboost" else data
    dataset = load_dataset(data, Question(secrets=("age<40",), label="spend", task="regression"), None)
    plan = plan_of(dataset, StudySettings(seed=0, rows=256, epochs=20, learning_rate=0.01, **KINDS[kind]))
    release, _ = train_shared(plan, plan.build(Runtime(), choose("equalize")))
    share = write_share(tmp_path / "share", release, dataset, {}, None)
    assert "model.onnx" in share.files and "model.joblib" not in share.files
    predictions = jaxcpi.predict(tmp_path / "share", data)
    assert np.isclose(predictions, release.answers(release.transform(data))[:, 0], rtol=1e-4).mean() > 0.99
    assert np.corrcoef(predictions, data["spend"])[0, 1] > 0.8


def test_catboost_without_categories_is_handed_over_as_onnx(loans, tmp_path):
    data = loans[:1500].select_dtypes("number").assign(accepts=loans["accepts"])
    dataset = load_dataset(data, Question(secrets=("age<40",), label="accepts"), None)
    plan = plan_of(dataset, StudySettings(seed=0, rows=256, estimator=CatBoostClassifier(iterations=20, verbose=0)))
    release, _ = train_shared(plan, plan.build(Runtime(), choose("equalize")))
    assert {"model.onnx", "model.cbm"} < set(write_share(tmp_path / "share", release, dataset, {}, None).files)
    own = CatBoostClassifier().load_model(str(tmp_path / "share/model.cbm")).predict_proba(data.drop(columns="accepts"))
    np.testing.assert_allclose(jaxcpi.predict(tmp_path / "share", data), own, atol=1e-4)
