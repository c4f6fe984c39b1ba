"""scikit-learn's side of the convex trainer: the release, the reading of its numbers, and refits."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.trial import trial_rows
from jaxcpi.formats.sklearn.fitted import quietly
from jaxcpi.trainers.fitting import lined_up
from jaxcpi.trainers.host import HostTrainer, host_trainer
from jaxcpi.trainers.input_forms import own_labels
from jaxcpi.trainers.registry import Training, new_estimator

_LARGEST_CHOLESKY = 512
# The intercept of a class that a model has never met.
_NEVER = -50.0


@dataclass(frozen=True, eq=False)
class Linear:
    dataset: Dataset
    training: Training

    @cached_property
    def host(self) -> HostTrainer:
        """Its trial only finds out what a release stores, for which one iteration is enough."""
        trainer = host_trainer(self.dataset, self.training, lambda x, y, *_: self._solved(x, y, sketch=True))
        return replace(trainer, last_fit=lambda x, y, *_, one_thread: self._solved(x, y))

    def refit(self, index: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """The weights for one draw, as [outputs, inputs and the intercept]."""
        x, classes = self.dataset.x[index].reshape(len(index), -1), len(self.dataset.classes)
        met = np.unique(labels) if classes else np.arange(1)
        weights, own = np.zeros((classes or 1, x.shape[1] + 1)), np.zeros(x.shape[1] + 1)
        if len(met) > 1 or not classes:
            with quietly():
                fitted = self._solved(x, labels)
            own = np.column_stack([np.atleast_2d(fitted.coef_), np.atleast_1d(fitted.intercept_)])
        weights[:, -1] = _NEVER
        weights[met] = np.vstack([-own, own]) / 2 if len(met) == 2 else own
        return weights[1:] - weights[:1] if classes == 2 else weights

    def numbers(self, fleet: np.ndarray) -> np.ndarray:
        """Each model's weights are put into the release's own class, and read as the release is."""
        host, target, rows = self.host, self.dataset.target, trial_rows(self.dataset, 0)
        with quietly():
            blank = host.fitter(host.x[rows], own_labels(self.dataset, rows, self.dataset.labels[rows]), 0)[0]

        def read(weights: np.ndarray) -> np.ndarray:
            model = copy(blank)
            if target is None:
                model.coef_, model.intercept_ = weights[:, :-1], weights[:, -1]
            else:
                model.coef_, model.intercept_ = (
                    weights[0, :-1] * target.scale,
                    weights[0, -1] * target.scale + target.mean,
                )
            return lined_up(host.fitter.read(model, -1).numbers, host.trial.places)

        return np.stack([read(weights) for weights in fleet.astype(float)])

    def _solved(self, x: np.ndarray, y: np.ndarray, sketch: bool = False) -> Any:
        """scikit-learn's default solver stops short of the optimum, by about one standard error."""
        model, x = new_estimator("logistic", bool(self.dataset.classes)), np.asarray(x, float)
        if not self.dataset.classes:
            return model.fit(x, np.asarray(y, float))
        classes, iterations = len(np.unique(y)), model.max_iter
        small = x.shape[1] * (classes if classes > 2 else 1) <= _LARGEST_CHOLESKY
        model.set_params(solver="newton-cholesky" if small else "newton-cg", tol=1e-8)
        model.set_params(max_iter=1 if sketch else iterations).fit(x, y).set_params(max_iter=iterations)
        # Neither of these changes an answer, and each would tell of the solver's path, which no audited model has.
        model.n_iter_ = np.zeros_like(model.n_iter_)
        model.intercept_ = model.intercept_ - (model.intercept_.mean() if classes > 2 else 0)
        return model
