"""The models to copy, trained by the audit's engine and through its defenses, or by scikit-learn."""

import warnings
from dataclasses import dataclass

import flax.linen as nn
import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from jaxcpi.extraction.oracle import Oracle
from jaxcpi.extraction.replica import logits_of
from jaxcpi.fleet.draw import make_data, take
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense, Recipe
from jaxcpi.fleet.train import batches, train_model
from jaxcpi.models.mlp import Params, logistic
from scripts.marich.datasets import Private

_PADDED = 128


@dataclass(frozen=True)
class Target:
    module: nn.Module
    params: Params
    private: Private
    defense: Defense

    def logits(self, x: np.ndarray) -> np.ndarray:
        # Padded, or every round's batch size would be compiled anew.
        padded = np.resize(x, (len(x) + -len(x) % _PADDED, *x.shape[1:]))
        return np.asarray(logits_of(self.module, self.params, padded))[: len(x)]

    def oracle(self, seed: int) -> Oracle:
        """Labels only. A defense of the answers draws fresh noise for every call."""
        key = jax.random.key(seed)

        def answer(x: np.ndarray) -> np.ndarray:
            nonlocal key
            if self.defense.answers is None:
                return self.logits(x).argmax(1)
            key, noise_key = jax.random.split(key)
            logits = np.resize(self.logits(x), (len(x) + -len(x) % _PADDED, self.module.classes))
            return np.asarray(self.defense.answers(noise_key, jax.nn.softmax(logits)))[: len(x)].argmax(1)

        return answer


def train_target(private: Private, recipe: Recipe, defense: Defense = NO_DEFENSE) -> Target:
    rows = len(private.train.y)
    data = make_data(*private.train, np.zeros(rows))
    order_key, model_key = jax.random.split(jax.random.key(0))
    order = batches(order_key, rows, recipe)
    params = jax.jit(train_model)(model_key, data, take(data, np.arange(rows)), order, recipe, defense)
    return Target(recipe.model, params, private, defense)


def scikit_learn_target(private: Private, iterations: int) -> Target:
    x, y = private.train
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fitted = LogisticRegression(max_iter=iterations).fit(x.reshape(len(x), -1), y)
    layer = {"kernel": fitted.coef_.T.astype(np.float32), "bias": fitted.intercept_.astype(np.float32)}
    return Target(logistic(len(fitted.classes_)), {"layer0": layer}, private, NO_DEFENSE)
