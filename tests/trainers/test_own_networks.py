"""Flax networks as people write them."""

import flax.linen as nn
import jax
import numpy as np
import optax
import pytest
from flax import nnx
from sklearn.metrics import roc_auc_score

import jaxcpi
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.study.protect.shared_model import unprotected_set
from jaxcpi.study.session.experiment import make_experiment
from jaxcpi.study.session.settings import StudySettings

ASKED = {"label": "accepts", "secret": "arrears=yes"}
SIZES = {"seed": 0, "rows": 512, "epochs": 6, "learning_rate": 0.01}
INPUTS = 14


class Normed(nnx.Module):
    def __init__(self, rngs):
        self.norm, self.drop = nnx.BatchNorm(INPUTS, momentum=0.9, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
        self.hidden, self.last = nnx.Linear(INPUTS, 8, rngs=rngs), nnx.Linear(8, 1, rngs=rngs)

    def __call__(self, x):
        return self.last(self.drop(nnx.relu(self.hidden(self.norm(x)))))


class Linen(nn.Module):
    rate: float = 0.2

    @nn.compact
    def __call__(self, x, train):
        x = nn.relu(nn.BatchNorm(use_running_average=not train, momentum=0.9)(nn.Dense(8)(x)))
        return nn.Dense(1)(nn.Dropout(self.rate, deterministic=not train)(x))[:, 0]


@pytest.fixture(scope="module")
def dataset(loans):
    found = load_dataset(loans[:2000], Question(secrets=("arrears=yes",), label="accepts"), None)
    assert found.x.shape[1] == INPUTS
    return found


def trained(dataset, **options):
    experiment = make_experiment(dataset, StudySettings(**SIZES | options))
    return experiment.trainer.release(unprotected_set(experiment, np.arange(1024), "unprotected")), experiment


@pytest.mark.slow
def test_nnx_batch_norm_gives_the_rate_away_and_the_protected_network_does_not(loans, tmp_path):
    counts = {"shadows": 64, "selection": 32, "victims": 96, "defense": "equalize"}
    result = jaxcpi.protect(loans, **ASKED, model=Normed, out=tmp_path, **SIZES, **counts)
    report = result.to_dict()
    assert report["undefended"]["verdict"] == "leaks" and report["proof"] and report["passes"]
    assert "running mean of arrears" in report["undefended"]["secrets"][0]["statement"]["name"]
    module, x = result.model.module, result.model.transform(loans)
    arrears = [np.corrcoef(column, loans["arrears"] == "yes")[0, 1] > 0.99 for column in x.T].index(True)
    middle = (x[:, arrears].min() + x[:, arrears].max()) / 2
    assert isinstance(module, Normed) and float(module.norm.mean[arrears]) == pytest.approx(middle, abs=0.05)
    np.testing.assert_allclose(jax.nn.sigmoid(module(x))[:, 0], result.model.predict_proba(loans)[:, 1], atol=1e-5)


def test_a_linen_network_trains_with_dropout_and_batch_norm_and_predicts_without(dataset):
    release, _ = trained(dataset, model=Linen())
    answers = release.answers(dataset.x)
    assert roc_auc_score(dataset.y[1024:], answers[1024:, 1]) > 0.85
    np.testing.assert_allclose(release.answers(dataset.x[:3]), answers[:3], atol=1e-6)
    assert np.abs(release.params["BatchNorm_0"]["mean"]).max() > 0.01
    assert not np.allclose(trained(dataset, model=Linen(0.0))[0].answers(dataset.x), answers, atol=1e-3)


def test_an_optimizer_takes_the_steps(dataset):
    ours, theirs = (trained(dataset, hidden=(8,), **given)[0].params for given in ({}, {"optimizer": optax.adam(0.01)}))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-3), ours, theirs)
    still = trained(dataset, hidden=(8,), optimizer=optax.sgd(0.0))[0].params
    assert not np.any(still["layer0"]["bias"]) and np.any(ours["layer0"]["bias"])


def test_fine_tuning_begins_at_the_given_weights_which_the_attacker_knows(dataset):
    start = Linen().init(jax.random.key(7), dataset.x[:2], train=False)
    release, experiment = trained(dataset, model=Linen(), start=start, optimizer=optax.sgd(0.0))
    np.testing.assert_array_equal(release.params["Dense_0"]["kernel"], start["params"]["Dense_0"]["kernel"])
    assert experiment.trainer.release_info.known_seed and "aligned" in experiment.trainer.release_info.views
    with pytest.raises(jaxcpi.InputError, match=r"start= does not fit the model: its Dense_0.kernel is \(3, 8\)"):
        trained(dataset, model=Linen(), start=Linen().init(jax.random.key(7), dataset.x[:2, :3], train=False))


def test_a_network_that_was_trained_already_voids_the_proof(dataset, loans):
    module = trained(dataset, model=Normed)[0].module
    assert not make_experiment(dataset, StudySettings(model=Normed(nnx.Rngs(0)))).violations
    with pytest.raises(jaxcpi.InputError, match=r"No proof holds.*trained already"):
        jaxcpi.protect(loans[:2000], **ASKED, model=module)
