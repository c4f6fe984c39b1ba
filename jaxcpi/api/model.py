"""The model that ``protect`` returns."""

from typing import Any

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.release import Release


class Model:
    """A protected model, with its encoder. It takes paths or frames of raw columns, or images."""

    def __init__(self, release: Release) -> None:
        self._release = release
        self.classes_ = np.array(release.classes, object)
        """The classes' names, in the order of ``predict_proba``'s columns."""

    @property
    def params(self) -> Any:
        """A network's Flax parameters. Its inputs come from ``transform``."""
        return self._release.params

    @property
    def module(self) -> Any:
        """A network with its weights, ready to call: an NNX module in evaluation mode, or a bound Linen module."""
        return self._release.module

    @property
    def estimator(self) -> Any:
        """The fitted estimator, or None for a network. If it does not pick columns itself, it is in a Pipeline."""
        return self._release.estimator

    def transform(self, data: Any) -> Any:
        """What the network or the estimator takes as input."""
        return self._release.transform(data)

    def predict_proba(self, data: Any) -> np.ndarray:
        if not len(self.classes_):
            raise InputError("A regression has no probabilities. Use predict.")
        return self._release.answers(self.transform(data))

    def predict(self, data: Any) -> np.ndarray:
        if not len(self.classes_):
            return self._release.answers(self.transform(data))[:, 0]
        return self.classes_[self.predict_proba(data).argmax(axis=1)]  # type: ignore[no-any-return]
