"""What ``audit`` and ``protect`` return."""

import copy
import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from jaxcpi.errors import InputError
from jaxcpi.report.audit_page import audit_page
from jaxcpi.report.document import json_text, read_report
from jaxcpi.report.page import in_notebook
from jaxcpi.report.terminal import summary
from jaxcpi.storage.address import Location
from jaxcpi.storage.atomic import atomic_file

if TYPE_CHECKING:
    from jaxcpi.api.model import Model


class Result:
    """A report. Printing it gives the terminal's summary, and a notebook shows it as a page."""

    _COMMANDS: tuple[str, ...] = ("audit", "protect")

    def __init__(self, report: Mapping[str, Any], model: "Model | None" = None) -> None:
        self._report = dict(report)
        self.model = model
        """The model to share, from ``protect``. It is None if no defense passed."""

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a stored ``report.json``, or the one in a folder or a bucket. The result has no model.

        Raises:
            InputError: If it is damaged, or from a newer jaxcpi.
        """
        report = read_report(path)
        if report["command"] not in cls._COMMANDS:
            raise InputError(f"{path} is a report of {report['command']!r}, not of {' or '.join(cls._COMMANDS)}.")
        result = cls(report)
        try:
            str(result)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"{path} is damaged ({type(error).__name__}: {error}).") from None
        return result

    @property
    def verdict(self) -> str:
        """``leaks``, ``no-leak-found`` or ``inconclusive``."""
        return str(self._report["verdict"])

    @property
    def estimator(self) -> Any:
        """From ``protect(estimator=...)``: a fitted estimator or pipeline that takes frames like the one given."""
        return None if self.model is None else self.model.estimator

    def to_dict(self) -> dict[str, Any]:
        """The contents of ``report.json``."""
        return copy.deepcopy(self._report)

    def to_html(self) -> str:
        """The contents of ``report.html``."""
        return audit_page(self._report)

    def _repr_html_(self) -> str:
        return in_notebook(self.to_html())

    def __str__(self) -> str:
        return summary(self._report)

    def __repr__(self) -> str:
        return f"<jaxcpi.Result {self._report['command']}: {self.verdict}>"


def write_report(out: Location, report: Mapping[str, Any], page: str | None = None) -> None:
    """Write ``report.json``, and ``page`` as ``report.html``. By default that is the page of an audit."""
    with atomic_file(out / "report.json") as partial:
        partial.write_text(json_text(report), encoding="utf-8")
    with atomic_file(out / "report.html") as partial:
        partial.write_text(Result(report).to_html() if page is None else page, encoding="utf-8")
