"""The model that ``protect`` returns."""

from typing import Any

import numpy as np

from jaxcpi.data.read import read_inputs
from jaxcpi.study.estimators import takes_columns
from jaxcpi.study.shared_model import SharedModel


class Model:
    """A protected model, with its encoder. It takes paths or frames of raw columns, or arrays of images."""

    def __init__(self, shared: SharedModel) -> None:
        self._shared = shared
        self.classes_ = np.array(shared.classes, object)
        """The classes, in the order of ``predict_proba``'s columns."""

    @property
    def params(self) -> Any:
        """A network's Flax parameters. Its inputs come from ``transform``."""
        return self._shared.params

    @property
    def estimator(self) -> Any:
        return None if self._shared.estimator is None else self

    def transform(self, data: Any) -> Any:
        """What the network or the estimator takes as input."""
        shared = self._shared
        if shared.encoder is None:
            images = np.asarray(data)
            images = images / np.float32(255) if images.dtype == np.uint8 else images.astype(np.float32)
            return images if shared.estimator is None else images.reshape(len(images), -1)
        table = read_inputs(data, shared.encoder, None)
        if takes_columns(shared.estimator):
            return table.frame[[table.column(name) for name in shared.encoder.columns]]
        return shared.encoder.transform(table)

    def predict_proba(self, data: Any) -> np.ndarray:
        return self._shared.answers(self.transform(data))

    def predict(self, data: Any) -> np.ndarray:
        return self.classes_[self.predict_proba(data).argmax(axis=1)]
