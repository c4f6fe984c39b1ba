"""jaxcpi's encoder as the first step of a scikit-learn pipeline. Stored pipelines refer to this module by name."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import Pipeline

from jaxcpi.data.encoder import Encoder
from jaxcpi.data.read import read_inputs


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


def with_encoding(estimator: Any, encoder: Encoder) -> Pipeline:
    return Pipeline([("encode", EncodeColumns(encoder)), ("model", estimator)])
