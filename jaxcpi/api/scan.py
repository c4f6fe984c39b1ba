"""``jaxcpi.scan``."""

import copy
import os
from collections.abc import Sequence
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.report.scan import scan_text
from jaxcpi.study.scan import scan_model


class Scan(dict[str, Any]):
    """The keys of ``jaxcpi scan --json``. Printing it gives the terminal's text."""

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(dict(self))

    def __str__(self) -> str:
        return scan_text(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))


def scan(model: Any, *, secret: str | Sequence[str] | None = None, clean: str | os.PathLike[str] | None = None) -> Scan:
    """List what a model states outright about its training rows. Finding nothing does not make it safe.

    Args:
        model: Any fitted object, a share or MLflow folder, or a model's file in a format that ``scan --help`` lists.
        secret: Figures to ask about, in terms of the model's own inputs: ``housing=yes``, ``age>50`` or ``mean(age)``.
            A name that is no input's stands for the label.
        clean: A new file to write, which predicts the same without the statements that prediction does not need.

    Raises:
        InputError: For a pickle, a damaged file, a secret that the model cannot be asked, a ``clean`` that exists,
            or a cleaned model that does not predict as the original does.
    """
    if clean is not None and not isinstance(clean, str | os.PathLike):
        raise InputError(f"clean is the path of a new file, not a {type(clean).__name__}.")
    secrets = [] if secret is None else list(secret) if isinstance(secret, list | tuple) else [secret]
    return Scan(scan_model(model, secrets, clean))  # type: ignore[arg-type]
