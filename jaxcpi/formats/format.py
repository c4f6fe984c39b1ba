"""What a file format is. Each one has a folder beside this file, and a line in ``registry.py``."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from jaxcpi.errors import InputError
from jaxcpi.formats.signature import Signature

FilePath = str | os.PathLike[str]
TREES_REMAIN = "The trees' thresholds and leaf values, from which the figures can still be estimated."
NO_SHAP = "SHAP values and importances by gain or cover, which need the counts."


class Cleaned(NamedTuple):
    """A cleaned file, and what to tell its owner."""

    data: bytes
    removed: Sequence[str]
    remains: Sequence[str]
    stops: Sequence[str]
    """What no longer works."""


class TrainingSpec(NamedTuple):
    """How to train another model like the one in a file."""

    estimator_class: type
    """A scikit-learn-style estimator, which takes ``settings`` as keyword arguments."""
    settings: dict[str, Any]
    regression: bool
    inputs: int
    names: list[str] | None = None
    """Of the inputs, if the file names them."""
    categorical: frozenset[int] = frozenset()
    """The positions of the inputs that are categories."""
    hashes_categories: bool = False
    """Whether the model takes any text as a category, and no missing value."""
    patience: int | None = None
    """Of early stopping, if the file's number of trees came from that."""
    lacking: str = "the weights of rows"
    """The settings that the file does not hold, in words."""
    signature: Signature | None = None
    """The rest of what serving code relies on. A format that gives one also has a ``Retraining.library``."""
    notes: tuple[str, ...] = ()
    """For the owner: the settings that were dropped, rounded or capped."""
    class_shares: tuple[tuple[str, float], ...] = ()
    """Settings that owners often set to a class's share of the rows, and that jaxcpi cannot work out anew."""
    largest: tuple[float, ...] = ()
    """The largest value or code that each input had in training, if the file says."""
    regressor_class: type | None = None
    """The estimator for a label of fractions, if the classifier's objective takes those too."""

    def estimator(self) -> Any:
        return self.estimator_class(**self.settings)


@dataclass(frozen=True, kw_only=True)
class Retraining:
    """What ``--model FILE`` needs of a format: the settings of the old file, and a way to write the new one."""

    read_settings: Callable[[FilePath], TrainingSpec]
    module: str
    """The package or module that defines the estimators which ``write`` takes."""
    write: Callable[[Any, Path], None]
    file_name: str
    """Of the model in a share folder."""
    usage: str
    """Python code for the model card, which loads the file and predicts ``rows``."""
    regression_usage: str | None = None
    """In place of ``usage``, if a regression is loaded otherwise."""
    offset_usage: str | None = None
    """The same for a model with ``offsets``. It ends in ``scores`` on the link's scale."""
    library: str | None = None
    """A module with the functions of ``signature.Library``. Without one, the old model cannot be run, and so the new
    one is not compared with it."""


@dataclass(frozen=True, kw_only=True)
class Format:
    name: str
    """The ``kind`` that ``scan --json`` reports."""
    title: str
    """As people write it, such as "LightGBM"."""
    recognize: Callable[[bytes, FilePath], Any]
    """From a file's first bytes and its path to whether it has this format."""
    scan: Callable[..., None]
    """``(result, path, columns)``: add the file's statements to a ``ScanResult``. In a share folder, ``columns`` are
    the encoder's outputs, and else None."""
    clean: Callable[[FilePath], Cleaned]
    """Called only for a file that has been scanned."""
    retraining: Retraining | None = None
    runs_alone: bool = False
    """Whether jaxcpi can run the file, so that ``audit`` can attack its answers without knowing its training."""


def lazily(module: str, function: str) -> Callable[..., Any]:
    """A function that is imported at its first call, so that recognizing a file loads no library."""
    return lambda *arguments: getattr(import_module(module), function)(*arguments)


def import_library(name: str, extra: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"{name} is not installed. In jaxcpi's folder, run: pip install '.[{extra}]'") from None
