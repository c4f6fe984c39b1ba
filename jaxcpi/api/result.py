"""What ``audit`` and ``protect`` return."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcpi.export.atomic import atomic_file
from jaxcpi.report.document import json_text
from jaxcpi.report.terminal import summary

if TYPE_CHECKING:
    from jaxcpi.api.model import Model


class Result:
    """A report. Printing it gives the terminal's summary, and a notebook shows it as a page."""

    def __init__(self, report: Mapping[str, Any], model: "Model | None" = None) -> None:
        self._report = dict(report)
        self.model = model
        """The model to share, from ``protect``. It is None if no defense passed."""

    @property
    def verdict(self) -> str:
        """``leaks``, ``no-leak-found`` or ``inconclusive``."""
        return str(self._report["verdict"])

    @property
    def estimator(self) -> Any:
        """From ``protect(estimator=...)``: a fitted copy, whose ``predict`` and ``predict_proba`` take raw frames."""
        return None if self.model is None else self.model.estimator

    def to_dict(self) -> dict[str, Any]:
        """The contents of ``report.json``."""
        return copy.deepcopy(self._report)

    def __str__(self) -> str:
        return summary(self._report)

    def __repr__(self) -> str:
        return f"<jaxcpi.Result {self._report['command']}: {self.verdict}>"


def write_report(out: Path, report: Mapping[str, Any]) -> None:
    with atomic_file(out / "report.json") as partial:
        partial.write_text(json_text(report), encoding="utf-8")
