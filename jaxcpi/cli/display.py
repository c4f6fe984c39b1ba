"""Progress on stderr: bars at a terminal, a line now and then in a log."""

import json
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from jaxcpi.cli.stdout import write_remark, write_result
from jaxcpi.progress import Progress
from jaxcpi.report.text import printable

_SECONDS_BETWEEN_LINES = 10


@contextmanager
def progress_display() -> Iterator[Progress]:
    if sys.stderr.isatty():
        with _bars() as tell:
            yield tell
    else:
        yield _lines()


def _lines() -> Progress:
    last_shown: dict[str, float] = {}

    def tell(stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if stage not in last_shown or done >= total or now - last_shown[stage] > _SECONDS_BETWEEN_LINES:
            last_shown[stage] = now
            remark(stage + (f": {done:,}/{total:,}" if total else ""))

    return tell


@contextmanager
def _bars() -> Iterator[Progress]:
    from rich import progress as rich
    from rich.console import Console

    columns = (
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.MofNCompleteColumn(),
        rich.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with rich.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:
        tasks: dict[str, rich.TaskID] = {}

        def tell(stage: str, done: int, total: int) -> None:
            if not total:
                bars.console.print(printable(stage), markup=False, highlight=False, emoji=False)
                return
            if stage not in tasks:
                tasks[stage] = bars.add_task(printable(stage), total=total)
            bars.update(tasks[stage], completed=done, total=total)

        yield tell


def show(text: str) -> None:
    """Print a result."""
    write_result(text)


def show_result(result: Any, as_json: bool) -> None:
    show(json.dumps(result.to_dict(), indent=2) if as_json else str(result))


def remark(text: str) -> None:
    write_remark(printable(text))
