"""Setting up a job: its data, its settings, and its folder with the checkpoints that it carries on from."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import jax

from jaxcpi.data.groups import Question, outside_band
from jaxcpi.data.series.chain import RECORD
from jaxcpi.errors import InputError
from jaxcpi.fleet import hosts
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.store import no_store
from jaxcpi.formats.description import DESCRIPTION, WEIGHTS
from jaxcpi.formats.flax.fleet_files import MODELS, NETWORK
from jaxcpi.formats.release import SHARE_FILES
from jaxcpi.jobs.checkpoints import Checkpoints
from jaxcpi.jobs.folder import JobFolder
from jaxcpi.jobs.records import FORMAT
from jaxcpi.progress import Progress, silent
from jaxcpi.storage.address import Location
from jaxcpi.study.session.experiment import Experiment, make_experiment
from jaxcpi.study.session.identity import DRAWING, differences, identify, unknown_parts, upgraded
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.tables.options import FirstReading, ReadOptions
from jaxcpi.trainers.registry import load_for

_REPORTS = ("report.json", "report.html")
# No file of a user's is ever overwritten. For these names, that is found out before the work rather than after it.
_RESULTS = {
    "shadows": (WEIGHTS, DESCRIPTION, MODELS, NETWORK),
    "protect": (*_REPORTS, RECORD, *(f"share/{name}" for name in SHARE_FILES)),
}

Checked = TypeVar("Checked")


class Request(NamedTuple):
    """One call of ``audit``, ``protect``, ``compare`` or ``shadows``."""

    command: str
    data: Any
    question: Question
    settings: StudySettings
    seed_given: bool
    reading: ReadOptions | None
    out: Location | None
    progress: Progress
    particulars: Mapping[str, Any]
    """The command's own settings, as far as they change its models. A user's objects count by their fingerprints.
    A user's own defense goes under ``"custom defense"``."""


class Workspace(NamedTuple, Generic[Checked]):
    experiment: Experiment
    runtime: Runtime
    out: Path | None
    """Where this process writes the results, if anywhere. They move to the user's folder when the block ends."""
    checked: Checked
    """What the check of the input returned."""


@contextmanager
def open_workspace(request: Request, check: Callable[[Experiment], Checked]) -> Iterator[Workspace[Checked]]:
    """``check`` refuses bad input. It runs before anything is written."""
    first, question = hosts.is_first(), request.question
    progress = request.progress if first else silent
    folder = None if request.out is None else JobFolder(request.out, progress)
    experiment = _prepare(request, folder)
    with hosts.together():
        checked = check(experiment)
    for notice in (*experiment.dataset.notices, outside_band(experiment.dataset.groups)):
        if notice:
            progress(notice, 0, 0)
    if folder is None and jax.process_count() == 1:
        yield Workspace(experiment, Runtime(progress=progress), None, checked)
        return

    job = identify(request.command, experiment, question, request.particulars)
    jobs = hosts.from_all(job | {"--out": "given" if folder else None})
    for host, other in enumerate(jobs):
        if other != jobs[0]:
            raise hosts.SharedError(f"Host {host} was given another job: {differences(other, jobs[0])}.")
    if folder is None:
        yield Workspace(experiment, Runtime(progress=progress), None, checked)
        return

    checkpoints = Checkpoints(folder.checkpoints, job, progress, folder.claim.confirm if first else None)
    with _claimed(folder, job, _RESULTS.get(request.command, _REPORTS)):
        if unknown := unknown_parts(job):
            progress(f"No checkpoints are kept, because a later run could not tell if {unknown[0]} is the same.", 0, 0)
        with hosts.if_lost(checkpoints.saver.flush), _saving(checkpoints, folder):
            runtime = Runtime(progress=progress, store=no_store if unknown else checkpoints)
            yield Workspace(experiment, runtime, folder.staged, checked)
            with hosts.together():
                if first:
                    folder.publish()


def _prepare(request: Request, folder: JobFolder | None) -> Experiment:
    settings, reading, first_format = request.settings, request.reading, FORMAT
    with hosts.together():
        if folder is not None and hosts.is_first():
            folder.check()
            if not request.seed_given and (recorded := folder.recorded()):
                settings = replace(settings, seed=recorded["--seed"])
            first_format = folder.first_format()
    seed, first_format = hosts.from_all([settings.seed, first_format])[0]
    if first_format == 1:
        reading = FirstReading(**vars(reading or ReadOptions()))
    with hosts.together():
        dataset = load_for(settings.training, request.data, request.question, reading)
    with hosts.together():
        return make_experiment(dataset, settings if request.seed_given else replace(settings, seed=seed), first_format)


@contextmanager
def _claimed(folder: JobFolder, job: Mapping[str, Any], results: tuple[str, ...]) -> Iterator[None]:
    """Hold the folder's claim, if the folder is this job's or no job's."""
    with ExitStack() as held:
        with hosts.together():
            if hosts.is_first():
                held.enter_context(folder.claimed())
                held.enter_context(hosts.if_lost(folder.release))
                _check_same(folder, job)
                folder.begin(job, results)
        token = hosts.from_all(folder.claim.token)[0]
        with hosts.together():
            folder.check_shared(token)
        yield


def _check_same(folder: JobFolder, job: Mapping[str, Any]) -> None:
    if (recorded := folder.recorded()) is None:
        return
    way_out = "Choose another folder, or remove this one to start again."
    if found := differences(recorded := upgraded(recorded, job), job):
        if recorded | {DRAWING: job.get(DRAWING)} == job:
            raise InputError(
                f"{folder.out} is from an earlier jaxcpi, which selected rows for several secrets in another way. Its "
                "results stay as they are. A new selection would be a second release, so give this folder as --after, "
                "with a new --out."
            )
        raise InputError(f"{folder.out} holds the checkpoints of another job: {found}. {way_out}")
    if (unknown := unknown_parts(job)) and folder.holds_work():
        raise InputError(f"{folder.out} holds a job that cannot be compared with this one, for {unknown[0]}. {way_out}")


@contextmanager
def _saving(checkpoints: Checkpoints, folder: JobFolder) -> Iterator[None]:
    """However the block ends, save what was finished."""
    try:
        yield
    except BaseException as error:
        checkpoints.saver.pause()
        if isinstance(error, InputError) and not folder.holds_work():
            # The corrected command is another job, and must find the folder free.
            checkpoints.saver.forget()
            if hosts.is_first():
                folder.abandon()
            raise
        try:
            checkpoints.saver.flush()
        except InputError:
            if not isinstance(error, InputError):
                raise
        raise
    try:
        checkpoints.saver.flush()
    except InputError as error:
        folder.remark(f"The results are complete, but the last models were not saved. {error}")
