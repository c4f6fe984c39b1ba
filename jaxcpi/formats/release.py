"""A release: all that an outsider is handed. Each format says how it answers, what it stores and how it is written."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.encoder import Encoder
from jaxcpi.data.images import images_for
from jaxcpi.data.inputs import read_inputs
from jaxcpi.formats.description import DESCRIPTION, MANIFEST, WEIGHTS
from jaxcpi.formats.mlflow import MLFLOW_FILES
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.registry import NATIVE_FILES

ONNX, PICKLE, PROGRAM, ENCODER = "model.onnx", "model.joblib", "model.jaxexport", "encoder.onnx"
"""The files that releases write."""
CARD = "MODEL_CARD.md"
SHARE_FILES = (WEIGHTS, DESCRIPTION, MANIFEST, ONNX, CARD, PICKLE, PROGRAM, ENCODER, *NATIVE_FILES, *MLFLOW_FILES)
"""Every name that a share folder can hold, whatever the model's form."""


class Form(NamedTuple):
    """How a release was written."""

    name: str | None
    """``onnx``, ``jax``, ``pickle`` or ``none``. It is None for the MLP on a table, which needs no name."""
    manual: str
    notes: tuple[str, ...] = ()
    holds_rows: bool = False
    """Whether the files hold training rows, which the model needs in order to predict."""


class HandOver(NamedTuple):
    """What a release needs in order to write itself."""

    folder: Path
    about: Mapping[str, str]
    """The metadata of an ONNX file."""
    dataset: Dataset
    """Only for checking a converted model against the original."""
    doubt: str | None
    """Why the audit does not speak for all that the model stores, if it does not."""
    served_only: bool = False
    """Whether the file that a buyer would serve is enough, because the folder is only written to be measured."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Release(ABC):
    label: str
    classes: tuple[str, ...]
    """A regression has none."""
    encoder: Encoder | None
    """None for images."""
    input_shape: tuple[int, ...]
    target: dict[str, float] | None = None
    """For a network's regression, the ``mean`` and ``scale`` that turn its output into the label's units."""

    @property
    @abstractmethod
    def card(self) -> dict[str, Any]:
        """What the model card says about its kind."""

    @property
    @abstractmethod
    def numbers(self) -> Mapping[Place, float]:
        """What it stores besides its encoder, and besides a network's trained weights."""

    @abstractmethod
    def answers(self, inputs: Any) -> np.ndarray:
        """Probabilities, [rows, classes], or predictions, [rows, 1], for what ``transform`` or ``inputs_at`` gave."""

    @abstractmethod
    def write(self, hand_over: HandOver) -> Form:
        """Write the model's own files. The card and ``encoder.json`` are not among them."""

    def transform(self, data: Any) -> Any:
        """The inputs for a path, a frame or images."""
        if self.encoder is None:
            return images_for(data, self.input_shape)
        return self.encoder.transform(read_inputs(data, self.encoder))

    def inputs_at(self, dataset: Dataset, rows: np.ndarray) -> Any:
        """The inputs for some of a data set's rows."""
        if self.encoder is None or dataset.table is None or dataset.rows is None:
            return dataset.x[rows]
        return self.encoder.transform(dataset.table, dataset.rows[rows])

    @property
    def params(self) -> Any:
        """A network's Flax parameters."""
        return None

    @property
    def module(self) -> Any:
        """A network as an object that can be called."""
        return None

    @property
    def estimator(self) -> Any:
        """A fitted estimator that takes the owner's frames."""
        return None


def release_fields(dataset: Dataset) -> dict[str, Any]:
    """The fields that every release of this data set has."""
    shape = dataset.x.shape[1:]
    return {"label": dataset.label, "classes": dataset.classes, "encoder": dataset.encoder, "input_shape": shape}
