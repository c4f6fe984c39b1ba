"""A model's signature: its inputs and outputs exactly as serving code sees them.

A protected file takes the place of the old one only if it has the same signature.
"""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol


class CategoryList(NamedTuple):
    """The categories of one input, in the order of their codes, and with the types that the owner's frame had."""

    values: tuple[Any, ...]
    place: int | None = None
    """The input's position, or None if the file does not say which input the list belongs to."""
    dtype: str | None = None
    """The NumPy type of whole numbers, where the library insists on it."""


class CutName(NamedTuple):
    """A category whose name the file holds only in part."""

    start: str
    length: int


class Signature(NamedTuple):
    objective: str
    link: str = "identity"
    """``identity``, ``log`` or ``logit``: the scale on which the trees add up. Several classes have ``logit``."""
    classes: int = 0
    """How many the model tells apart. A regression has none."""
    class_names: tuple[Any, ...] | None = None
    """In the model's order, if the file holds them."""
    categories: tuple[CategoryList, ...] = ()
    """In the order of the inputs."""
    threshold: float | None = None
    """The probability above which the library's ``predict`` gives the second class, if the file sets one."""
    hidden_missing: bool = False
    """Whether the library can take a number for a missing value without the file saying so, as with sparse zeros."""
    details: Mapping[str, Any] = {}
    """What else the new file must repeat. Only the format's own ``Library`` reads it."""


class LabeledRows(NamedTuple):
    """Rows to fit on."""

    x: Any
    """A frame of the inputs."""
    y: Any
    """Each row's class as a position in the model's order, or its quantity."""
    weights: Any = None
    offsets: Any = None

    def take(self, rows: Any) -> "LabeledRows":
        return LabeledRows(self.x.iloc[rows], *(None if part is None else part[rows] for part in self[1:]))


class Library(Protocol):
    """How jaxcpi drives a boosting library. Each format has a module ``library.py`` with these functions.

    A model is the library's lowest-level object, such as a ``Booster``. A signature is None for an estimator that the
    owner gave in Python.
    """

    def load(self, path: str | os.PathLike[str]) -> Any:
        """The model in a file, by the library's own loader. The file is known to be sound."""

    def reloaded(self, estimator: Any, path: str | os.PathLike[str]) -> Any:
        """An estimator like this one, with the model of the file that it was written to."""

    def model_of(self, estimator: Any) -> Any:
        """The model inside a fitted estimator."""

    def predict(self, model: Any, x: Any, offsets: Any) -> Any:
        """Probabilities, [rows, classes] in the model's order, or predictions, [rows, 1]. For two classes, the
        second one's probability alone will do."""

    def rounds(self, model: Any) -> int:
        """How many rounds of boosting its predictions use."""

    def fit(self, estimator: Any, rows: LabeledRows, signature: Signature | None) -> None: ...

    def stop_early(
        self, estimator: Any, rows: LabeledRows, held_out: LabeledRows, patience: int, signature: Signature
    ) -> dict[str, Any]:
        """Fit until the loss on ``held_out`` stops falling. Returns the settings that give as many rounds."""
