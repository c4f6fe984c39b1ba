"""What jaxcpi puts around a fitted estimator. Stored pipelines refer to this module by name."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, TransformerMixin
from sklearn.pipeline import Pipeline

from jaxcpi.data.encoder import Encoder
from jaxcpi.data.inputs import read_inputs
from jaxcpi.formats.columns import Columns
from jaxcpi.formats.native import NativeModel
from jaxcpi.formats.sklearn.fitted import answers_of, unfitted_copy


class EncodeColumns(TransformerMixin, BaseEstimator):
    """From raw columns to a matrix. It was fitted on the protected rows, and ``fit`` keeps that."""

    def __init__(self, encoder: Encoder) -> None:
        self.encoder = encoder

    def fit(self, x: Any, y: Any = None) -> Self:
        return self

    def transform(self, x: Any) -> np.ndarray:
        return self.encoder.transform(read_inputs(x, self.encoder))

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return np.array(self.encoder.input_names, object)

    @property
    def feature_names_in_(self) -> np.ndarray:
        return np.array(self.encoder.columns, object)

    def __sklearn_is_fitted__(self) -> bool:
        return True


class NumberedClasses(ClassifierMixin, BaseEstimator):
    """A classifier of any classes, around one that needs them numbered from 0, as XGBoost does."""

    def __init__(self, estimator: Any) -> None:
        self.estimator = estimator

    def fit(self, x: Any, y: Any, **arguments: Any) -> Self:
        self.classes_, numbers = np.unique(y, return_inverse=True)
        self.estimator_ = unfitted_copy(self.estimator)
        self.estimator_.fit(x, numbers, **arguments)
        return self

    def predict_proba(self, x: Any) -> np.ndarray:
        return answers_of(self.estimator_, x, np.arange(len(self.classes_)))

    def predict(self, x: Any) -> np.ndarray:
        return self.classes_[self.predict_proba(x).argmax(axis=1)]  # type: ignore[no-any-return]


class PickColumns(EncodeColumns):
    """From any frame that has the estimator's columns to just those, with the categories that it knows."""

    def __init__(self, encoder: Encoder, columns: Columns) -> None:
        self.encoder, self.columns = encoder, columns

    def transform(self, x: Any) -> Any:
        return self.columns.of_data(x, self.encoder)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        return self.feature_names_in_

    @property
    def feature_names_in_(self) -> np.ndarray:
        return np.array(list(self.columns.names.values()), object)


def unwrapped(fitted: Any) -> Any:
    """The fitted estimator inside one of jaxcpi's wrappers, which keep it as ``estimator_``."""
    return fitted.estimator_ if isinstance(fitted, NumberedClasses | NativeModel) else fitted


def with_encoding(estimator: Any, encoder: Encoder, columns: Columns | None = None) -> Pipeline:
    step = EncodeColumns(encoder) if columns is None else PickColumns(encoder, columns)
    return Pipeline([("encode", step), ("model", estimator)])
