"""The folder of one job: who may use it, which job it belongs to, and where its checkpoints and results lie."""

import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from jaxcpi.errors import InputError
from jaxcpi.formats.atomic import PARTIAL, check_new_file
from jaxcpi.jobs.pieces import RECORD
from jaxcpi.jobs.results import check_free, publish
from jaxcpi.jobs.sealed import read_sealed, write_sealed
from jaxcpi.progress import Progress

PRIVATE = ".jaxcpi"


class JobFolder:
    """Only the first host calls the methods that write."""

    def __init__(self, out: Path, progress: Progress) -> None:
        self.out, self._progress = out, progress
        self._private = out / PRIVATE
        self.checkpoints = self._private / "checkpoints"
        self.staged = self._private / "staged"
        """Where results are written. They move to ``out`` once all are complete."""
        self._job, self._ledger = self._private / "job.json", self._private / "results.json"

    def check(self) -> None:
        """Refuse a folder that is neither new, empty nor ours. Nothing is written."""
        with self._writing():
            if not os.path.isdir(self.out):
                check_new_file(self.out)
            elif (names := sorted(os.listdir(self.out))) and PRIVATE not in names:
                raise InputError(f"{self.out} holds other files, such as {names[0]}. Choose an empty or new folder.")
            if self.out.resolve().name == "share" and (self.out.resolve().parent / PRIVATE).is_dir():
                raise InputError(f"{self.out} is for handing over, and checkpoints are private. Choose another folder.")

    def recorded(self) -> dict[str, Any] | None:
        """The job that the folder belongs to, if any. Every piece repeats it, in case its own file is damaged."""
        paths = [self._job, *([] if read_sealed(self._job) else self._pieces())]
        return next((record["job"] for record in map(read_sealed, paths) if record), None)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The system frees the lock when the process ends, however it ends."""
        lock = FileLock(self._private / "lock", timeout=0)
        with self._writing():
            self.out.mkdir(parents=True, exist_ok=True)
            self._private.mkdir(mode=0o700, exist_ok=True)
            try:
                lock.acquire()
            except Timeout:
                raise InputError(f"Another job is using {self.out}. Wait for it, or choose another folder.") from None
        try:
            yield
        finally:
            shutil.rmtree(self.staged, ignore_errors=True)
            lock.release()

    def begin(self, job: Mapping[str, Any], results: tuple[str, ...]) -> str:
        """Record the job and clear away what a kill left. Returns a token by which other hosts know the folder."""
        check_free(self.out, self._ledger, results)
        if self._job.exists() and read_sealed(self._job) is None:
            self.remark(f"The checkpoint {self._job} is damaged, and is written again.")
        with self._writing():
            for path in [*self._private.glob(f"{PARTIAL}*"), *self.checkpoints.glob(f"*/{PARTIAL}*"), self.staged]:
                shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)
            write_sealed(self._job, {"job": dict(job)})
            (self._private / ".gitignore").write_text("*\n")
            (self.staged / (token := secrets.token_hex(8))).mkdir(parents=True)
        return token

    def check_shared(self, token: str) -> None:
        if not (self.staged / token).is_dir():
            raise InputError(f"{self.out} is not the first host's folder. Put --out on a file system that all share.")

    def prepare(self, token: str) -> None:
        (self.staged / token).rmdir()

    def holds_work(self) -> bool:
        return self._ledger.exists() or bool(self._pieces())

    def abandon(self) -> None:
        """Free the folder for another job."""
        with suppress(OSError):
            self._job.unlink()

    def publish(self) -> None:
        with self._writing():
            publish(self.staged, self.out, self._ledger, self._progress)

    def remark(self, text: str) -> None:
        self._progress(text, 0, 0)

    def _pieces(self) -> list[Path]:
        return sorted(self.checkpoints.glob(f"*/[0-9]*/{RECORD}"))

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"Cannot write {self.out}: {error.strerror or error}.") from None
