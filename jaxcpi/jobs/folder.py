"""The folder of one job: who may use it, which job it belongs to, and where its checkpoints and results lie."""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.jobs import objects
from jaxcpi.jobs.claim import Claim
from jaxcpi.jobs.pieces import RECORD, remove_unfinished
from jaxcpi.jobs.records import FORMAT, read_record, write_record
from jaxcpi.jobs.results import check_free, publish
from jaxcpi.jobs.scratch import remove_abandoned, scratch_path
from jaxcpi.progress import Progress
from jaxcpi.storage.address import Location, is_file, is_folder, names_in
from jaxcpi.storage.atomic import PARTIAL, check_new_file
from jaxcpi.storage.remote import Remote

PRIVATE = ".jaxcpi"


class JobFolder:
    """On a disk or in a bucket. Only the first host calls the methods that write."""

    def __init__(self, out: Location, progress: Progress) -> None:
        self.out, self._progress = out, progress
        self._private = out / PRIVATE
        self.checkpoints = self._private / "checkpoints"
        self.claim = Claim(self._private / "claims", out)
        self.staged: Path | None = None
        """Once the job has begun, a folder on disk for its results. They move to ``out`` when all are complete."""
        self._job, self._ledger = self._private / "job.json", self._private / "results.json"

    def check(self) -> None:
        """Refuse a folder that is neither new, empty nor ours. Nothing is written."""
        out = self.out
        with self._writing():
            if isinstance(out, Path) and not os.path.isdir(out):
                check_new_file(out)
            elif isinstance(out, Remote) and out.is_file():
                raise InputError(f"{out} is a file. Choose an empty or new folder.")
            elif (names := names_in(out)) and PRIVATE not in names:
                raise InputError(f"{out} holds other files, such as {names[0]}. Choose an empty or new folder.")
            real = out.resolve() if isinstance(out, Path) else out
            if real.name == "share" and is_folder(real.parent / PRIVATE):
                raise InputError(f"{out} is for handing over, and checkpoints are private. Choose another folder.")

    def recorded(self) -> dict[str, Any] | None:
        """The job that the folder belongs to, if any."""
        return self._record().get("job")

    def first_format(self) -> int:
        """The format of checkpoints in which the job began."""
        record = self._record()
        return int(record.get("began", record.get("format", FORMAT)))

    @contextmanager
    def claimed(self) -> Iterator[None]:
        try:
            with self._writing():
                if isinstance(self._private, Path):
                    self._private.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._try_storage()
                self.claim.acquire(self._progress)
            yield
        finally:
            self.release()

    def release(self) -> None:
        if self.staged is not None:
            shutil.rmtree(self.staged, ignore_errors=True)
        self.claim.release()

    def begin(self, job: Mapping[str, Any], results: tuple[str, ...]) -> None:
        """Record the job, and clear away what a kill left."""
        with self._writing():
            check_free(self.out, self._ledger, results)
            if is_file(self._job) and read_record(self._job) is None:
                self.remark(f"The checkpoint {self._job} is damaged, and is written again.")
            remove_unfinished(self.checkpoints)
            write_record(self._job, {"job": dict(job), "began": self.first_format()})
            if isinstance(self._private, Path):
                for path in self._private.glob(f"{PARTIAL}*"):
                    path.unlink(missing_ok=True)
                (self._private / ".gitignore").write_text("*\n")
                for path in self._private.glob("staged*"):
                    shutil.rmtree(path, ignore_errors=True)
                staged = self._private / f"staged-{self.claim.token}"
            else:
                staged = scratch_path(self.claim.token)
            remove_abandoned()
            # A folder for each run, so that one which lost its claim cannot touch its successor's.
            staged.mkdir(mode=0o700)
            self.staged = staged

    def check_shared(self, token: str) -> None:
        """``token`` is that of the first host's claim."""
        if not self.claim.is_held_by(token):
            raise InputError(
                f"{self.out} is not the first host's folder. Put --out in a bucket or on a file system that all share."
            )

    def holds_work(self) -> bool:
        return is_file(self._ledger) or bool(self._pieces())

    def abandon(self) -> None:
        """Free the folder for another job."""
        with suppress(OSError, InputError):
            self.claim.confirm()
            self._job.unlink()

    def publish(self) -> None:
        assert self.staged is not None
        self.claim.confirm()
        with self._writing():
            publish(self.staged, self.out, self._ledger, self._progress)

    def remark(self, text: str) -> None:
        self._progress(text, 0, 0)

    def _record(self) -> dict[str, Any]:
        """Every piece repeats the job, in case the job's own file is damaged."""
        return read_record(self._job) or next(filter(None, map(read_record, self._pieces())), {})

    def _pieces(self) -> list[Location]:
        with self._writing():
            names = sorted(objects.listing(self.checkpoints))
        return [self.checkpoints / name for name in names if name.endswith(f"/{RECORD}") and PARTIAL not in name]

    def _try_storage(self) -> None:
        """Do once all that the job will ask of its storage, so that no training is wasted."""
        folder, name = self._private / "claims", f"{self.claim.token}.trial"
        objects.write(folder / name, [b"first"])
        objects.write(folder / name, [b"second"])
        shown = name in objects.listing(folder) and (folder / name).read_bytes() == b"second"
        (folder / name).unlink()
        if not shown:
            raise InputError(f"The storage of {self.out} does not show a file as it was just written. Choose another.")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"Cannot write {self.out}: {error.strerror or error}.") from None
