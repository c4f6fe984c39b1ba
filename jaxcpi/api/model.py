"""The model that ``protect`` returns."""

import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxcpi.data.images import images_for
from jaxcpi.data.options import ReadOptions
from jaxcpi.data.read import read_inputs, read_table
from jaxcpi.data.spelling import listing
from jaxcpi.errors import InputError
from jaxcpi.study.estimator_inputs import own_frame
from jaxcpi.study.shared_model import SharedModel


class Model:
    """A protected model, with its encoder. It takes paths or frames of raw columns, or images."""

    def __init__(self, shared: SharedModel) -> None:
        self._shared = shared
        self.classes_ = np.array(shared.classes, object)
        """The classes' names, in the order of ``predict_proba``'s columns."""

    @property
    def params(self) -> Any:
        """A network's Flax parameters. Its inputs come from ``transform``."""
        return self._shared.params

    @cached_property
    def estimator(self) -> Any:
        """The fitted estimator, or None for a network. If it does not encode columns itself, it is in a Pipeline."""
        fitted = self._shared.fitted
        return None if fitted is None else fitted.for_user(self._shared.encoder)

    def transform(self, data: Any) -> Any:
        """What the network or the estimator takes as input."""
        encoder, fitted = self._shared.encoder, self._shared.fitted
        if encoder is None:
            images = images_for(data, self._shared.input_shape)
            return images if fitted is None else images.reshape(len(images), -1)
        if fitted is None or fitted.columns is None:
            return encoder.transform(read_inputs(data, encoder))
        if not isinstance(data, pd.DataFrame):
            reading = ReadOptions(kinds=encoder.kinds, missing=encoder.missing, not_missing=encoder.not_missing)
            data = own_frame(read_table(data, reading if isinstance(data, str | os.PathLike) else None))
        if absent := [str(name) for name in fitted.columns if name not in data]:
            raise InputError(f"The model needs the column(s) {listing(absent)}, which the data does not have.")
        return data[fitted.columns]

    def predict_proba(self, data: Any) -> np.ndarray:
        return self._shared.answers(self.transform(data))

    def predict(self, data: Any) -> np.ndarray:
        return self.classes_[self.predict_proba(data).argmax(axis=1)]  # type: ignore[no-any-return]
