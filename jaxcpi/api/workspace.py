"""Setting up a job: its data, its settings and its output folder."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from jaxcpi.api.loading import load_dataset
from jaxcpi.api.options import check_names, question_of, settings_of
from jaxcpi.data.dataset import Question, outside_band
from jaxcpi.errors import InputError
from jaxcpi.export.atomic import check_new_file
from jaxcpi.progress import silent
from jaxcpi.study.lab import Lab

PRIVATE = ".jaxcpi"


class Request(NamedTuple):
    """One call of ``audit``, ``protect``, ``compare`` or ``shadows``."""

    command: str
    data: Any
    label: str
    secret: str | Sequence[str]
    options: Mapping[str, Any]
    particulars: Mapping[str, Any]
    """The command's own settings, as plain values, as far as they change its models."""


class Workspace(NamedTuple):
    lab: Lab
    question: Question
    out: Path | None
    """Where this process writes the results, if anywhere."""


@contextmanager
def open_workspace(request: Request, check: Callable[[Lab], Any]) -> Iterator[Workspace]:
    """``check`` refuses bad input. It runs before anything is written."""
    options = request.options
    check_names(options)
    question, settings = question_of(request.label, request.secret, options), settings_of(options)
    out = None if options.get("out") is None else Path(options["out"])
    if out is not None:
        _check_folder(out)
    progress = options.get("progress") or silent
    lab = Lab(load_dataset(request.data, question, options.get("reading")), settings, progress)
    check(lab)
    for notice in (*lab.dataset.notices, outside_band(lab.dataset.groups)):
        if notice:
            progress(notice, 0, 0)
    if out is not None:
        (out / PRIVATE).mkdir(parents=True, exist_ok=True)
    yield Workspace(lab, question, out)


def _check_folder(out: Path) -> None:
    if not out.is_dir():
        check_new_file(out)
    elif (names := sorted(os.listdir(out))) and PRIVATE not in names:
        raise InputError(f"{out} holds other files, such as {names[0]}. Choose an empty or new folder.")
