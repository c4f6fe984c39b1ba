"""``jaxcpi.survey``."""

import copy
import os
from collections.abc import Sequence
from typing import Any

from jaxcpi.api.options import as_tuple, question_of
from jaxcpi.data.band import Rate
from jaxcpi.data.groups import TASKS, Question
from jaxcpi.errors import InputError, whole_number
from jaxcpi.progress import Progress, silent
from jaxcpi.report.document import json_text
from jaxcpi.report.survey import survey_page, survey_report, survey_text
from jaxcpi.storage.address import locate
from jaxcpi.storage.atomic import atomic_file, check_new_file
from jaxcpi.study.survey import survey_table
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_table

_FILES = ("survey.json", "survey.html")


class Survey(dict[str, Any]):
    """The keys of ``jaxcpi survey --json``. Printing it gives the terminal's text, and a notebook shows its page."""

    def to_dict(self) -> dict[str, Any]:
        return copy.deepcopy(dict(self))

    def to_html(self) -> str:
        return survey_page(self)

    def _repr_html_(self) -> str:
        from jaxcpi.report.page import in_notebook

        return in_notebook(self.to_html())

    def __str__(self) -> str:
        return survey_text(self)


def survey(
    data: Any,
    *,
    label: str,
    secret: str | Sequence[str] | None = None,
    between: Sequence[Rate] | Sequence[Sequence[Rate]] | None = None,
    rows: int | str | None = None,
    drop: str | Sequence[str] | None = None,
    task: str | None = None,
    reading: ReadOptions | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Survey:
    """Rank a table's figures by how much the weights of a linear model leak of them, in closed form.

    It speaks for logistic or ridge regression at its optimum. A scaler or a tree states more, so no figure is safe
    just because it ranks low here.

    Args:
        data: A path, or a pandas or Polars frame.
        label: The column that the model predicts.
        secret: Only these figures, each by itself. By default, every category's share and every number's mean, of
            the inputs and the label.
        between: The band of these secrets: one for all, or a list of one each.
        rows: The model's training rows. By default, as many as the table has.
        drop: Columns that are not inputs.
        task: ``"classification"`` or ``"regression"``. By default, a label of many numbers is a regression's.
        out: A folder for ``survey.json`` and ``survey.html``, which must not be there yet.

    Raises:
        InputError: For bad input.
    """
    if task not in (None, *TASKS):
        raise InputError(f"--task must be {' or '.join(TASKS)}, not {task!r}.")
    size = None if rows in (None, "all") else whole_number("rows", rows, 10, 1_000_000_000)
    questions = _questions(as_tuple(secret), as_tuple(between))
    folder = None if out is None else locate(out)
    if folder is not None:
        for name in _FILES:
            check_new_file(folder / name)
    found = survey_table(read_table(data, reading), label, questions, size, as_tuple(drop), task, progress or silent)
    result = Survey(survey_report(found))
    if folder is not None:
        for name, text in zip(_FILES, (json_text(result), result.to_html()), strict=True):
            with atomic_file(folder / name, replace=False) as partial:
                partial.write_text(text, encoding="utf-8")
    return result


def _questions(secrets: tuple[str, ...], between: tuple[Any, ...]) -> list[Question]:
    """One for each secret, since a survey takes any number of them, and each by itself."""
    if between and not secrets:
        raise InputError("--between is the band of a --secret. Without one, each figure gets a usual band.")
    one_band = not between or isinstance(between[0], str) or not hasattr(between[0], "__iter__")
    bands = (between,) if one_band else between
    if len(bands) not in (1, len(secrets)):
        raise InputError("Give --between once, or once for each --secret in the same order.")
    return [question_of(None, text, {"between": bands[place % len(bands)]}) for place, text in enumerate(secrets)]
