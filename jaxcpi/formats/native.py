"""A boosting library's estimator, fitted and asked as the file that it replaces was. Pickles refer to this module."""

from importlib import import_module
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.metaestimators import available_if

from jaxcpi.formats.columns import OFFSET
from jaxcpi.formats.registry import native_format
from jaxcpi.formats.signature import LabeledRows, Library, Signature
from jaxcpi.formats.sklearn.fitted import unfitted_copy

_ONE_IN = 5
"""Early stopping holds out one row or customer in so many."""


def library_for(estimator: Any) -> Library | None:
    """The functions that drive this estimator, if its format has them."""
    found = native_format(estimator)
    name = found and found.retraining and found.retraining.library
    return import_module(name) if name else None  # type: ignore[return-value]


def answers_by(library: Library, model: Any, x: pd.DataFrame, classes: int) -> np.ndarray:
    """Probabilities in the model's order of classes, or predictions. ``x`` may have a last column of offsets."""
    x, offsets = split_offsets(x)
    answers = np.asarray(library.predict(model, x, offsets), float)
    return np.hstack([1 - answers, answers]) if classes and answers.shape[1] == 1 else answers


def split_offsets(x: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray | None]:
    return (x.drop(columns=OFFSET), x[OFFSET].to_numpy(float)) if OFFSET in x else (x, None)


class NativeModel(BaseEstimator):
    """It takes the table's classes and a frame of inputs. ``estimator_`` is the library's own fitted estimator.

    Args:
        estimator: The library's estimator, unfitted.
        classes: The table's classes in the model's order. A regression has none.
        signature: That of the old file, if there is one.
        patience: If given, the number of rounds is found by early stopping, on a fifth of the rows or customers.
        balanced: Whether each class gets the same total weight.
        threshold_at_share: Whether the decision threshold is the second class's share of the rows.
    """

    def __init__(
        self,
        estimator: Any,
        classes: tuple[Any, ...] = (),
        signature: Signature | None = None,
        patience: int | None = None,
        balanced: bool = False,
        threshold_at_share: bool = False,
    ) -> None:
        self.estimator, self.classes, self.signature = estimator, classes, signature
        self.patience, self.balanced, self.threshold_at_share = patience, balanced, threshold_at_share

    def fit(self, x: pd.DataFrame, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        signature, (x, offsets) = self.signature, split_offsets(x)
        y = pd.Index(self.classes).get_indexer(np.asarray(y).tolist()) if self.classes else np.asarray(y, float)
        if self.balanced:
            weights = np.ones(len(y)) if sample_weight is None else sample_weight
            sample_weight = weights * weights.sum() / (len(self.classes) * np.bincount(y, weights)[y])
        if self.threshold_at_share and signature is not None:
            signature = signature._replace(threshold=float(np.average(y == 1, weights=sample_weight)))
        rows, fitted = LabeledRows(x, y, sample_weight, offsets), unfitted_copy(self.estimator)
        if self.patience is not None and signature is not None:
            held = _held_out(y, groups)
            parts = (self._with_all_classes(rows.take(part)) for part in (~held, held))
            fitted.set_params(**self._library.stop_early(unfitted_copy(fitted), *parts, self.patience, signature))  # type: ignore[call-arg, arg-type]
        self._library.fit(fitted, self._with_all_classes(rows), signature)
        self.estimator_ = fitted
        return self

    @available_if(lambda self: bool(self.classes))
    def predict_proba(self, x: pd.DataFrame) -> np.ndarray:
        return self._answers(x)

    def predict(self, x: pd.DataFrame) -> np.ndarray:
        answers = self._answers(x)
        return np.asarray(self.classes_[answers.argmax(axis=1)]) if self.classes else answers[:, 0]

    def score(self, x: pd.DataFrame, y: Any, sample_weight: Any = None) -> float:
        measure = accuracy_score if self.classes else r2_score
        return float(measure(y, self.predict(x), sample_weight=sample_weight))

    @property
    def classes_(self) -> np.ndarray:
        if not self.classes:
            raise AttributeError("classes_")
        return pd.Index(self.classes).to_numpy()

    @property
    def rounds(self) -> int:
        return self._library.rounds(self._library.model_of(self.estimator_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.estimator_type = "classifier" if self.classes else "regressor"
        return tags

    def __getattr__(self, name: str) -> Any:
        """What the library's estimator has, such as ``booster_`` or ``save_model``."""
        own = name.startswith("_") or hasattr(type(self), name)
        if own or "estimator_" not in vars(self):
            raise AttributeError(name)
        return getattr(self.estimator_, name)

    @property
    def _library(self) -> Library:
        library = library_for(self.estimator)
        assert library is not None
        return library

    def _answers(self, x: pd.DataFrame) -> np.ndarray:
        return answers_by(self._library, self._library.model_of(self.estimator_), x, len(self.classes))

    def _with_all_classes(self, rows: LabeledRows) -> LabeledRows:
        """A class that the rows lack gets one row of almost no weight, so that the model keeps its outputs."""
        absent = np.setdiff1d(np.arange(len(self.classes)), rows.y)
        if not len(absent):
            return rows
        weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights
        padded = rows.take(np.r_[: len(rows.y), np.zeros_like(absent)])
        return padded._replace(y=np.r_[rows.y, absent], weights=np.r_[weights, np.full(len(absent), 1e-6)])


def _held_out(y: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Every fifth customer in the order of their mean label, so that both parts have the same mix."""
    groups = np.arange(len(y)) if groups is None else pd.factorize(groups)[0]
    order = np.argsort(np.bincount(groups, y) / np.bincount(groups), kind="stable")
    return np.isin(groups, order[_ONE_IN - 1 :: _ONE_IN])
