"""Folders in ``TMPDIR`` for files on their way to a job's storage. The next job removes those that a kill left."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxcpi.jobs.claim import has_ended, new_token

_PREFIX = "jaxcpi-staged-"


def scratch_path(token: str) -> Path:
    return Path(tempfile.gettempdir(), _PREFIX + token)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    (folder := scratch_path(new_token())).mkdir(mode=0o700)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def remove_abandoned() -> None:
    """Remove the scratch folders of this machine's processes that have ended."""
    for path in Path(tempfile.gettempdir()).glob(f"{_PREFIX}*"):
        if has_ended(path.name.removeprefix(_PREFIX)):
            shutil.rmtree(path, ignore_errors=True)
