"""The processes that fit a fleet's models. They import this module, so it needs no JAX."""

import atexit
import gc
import os
import threading
import time
import warnings
from collections.abc import Generator, Iterable
from concurrent.futures import BrokenExecutor
from copy import copy
from functools import partial
from importlib import import_module
from itertools import islice
from queue import Queue
from typing import Any

from joblib import Parallel, effective_n_jobs
from joblib.parallel import LokyBackend, get_active_backend

from jaxcpi.errors import InputError
from jaxcpi.trainers.forking import can_fork, forking

_SECONDS_BETWEEN_LOOKS = 0.5


def workers_are_local() -> bool:
    """Whether tasks go to processes on this machine, and not to threads or a cluster."""
    return isinstance(get_active_backend()[0], LokyBackend)


def worker_count() -> int:
    try:
        int(given := os.environ.get("LOKY_MAX_CPU_COUNT", "1"))
    except ValueError:
        raise InputError(
            f"The environment variable LOKY_MAX_CPU_COUNT must be a whole number, not {given!r}."
        ) from None
    return int(effective_n_jobs(-1))


def start_workers(needed: Any) -> None:
    """Have local workers start and import what ``needed`` is made of, without waiting for them."""
    if workers_are_local() and (workers := worker_count()) > 1:
        with _parallel(backend := copy(get_active_backend()[0])):
            for _ in range(workers):
                backend.submit(partial(id, needed))


def fork_workers() -> None:
    """Import scikit-learn once for all local workers, if it is not too late for that. Call it before JAX's import."""
    if can_fork():
        import_module("jaxcpi.trainers.template")
    if can_fork():
        with forking():
            start_workers(None)


def in_workers(tasks: Iterable[Any]) -> Generator[Any, None, None]:
    """The results of joblib's ``delayed`` tasks, in order, from the backend that the caller has configured.

    Local workers are at work when this returns, and serve several such queues at once. Any other backend starts when
    the first result is asked for. Close the generator if it is not read to its end: that stops the workers.
    """
    results = _results(tasks)
    if workers_are_local():
        next(results)
        return results
    return (result for result in islice(results, 1, None))


def _parallel(backend: Any = None, **settings: Any) -> Parallel:
    """joblib keeps its workers only while their settings stay the same."""
    own = {"initializer": _set_up_worker, "initargs": (os.getpid(),)} if workers_are_local() else {}
    return Parallel(-1, backend, batch_size=1, max_nbytes=None, **own, **settings)


def _results(tasks: Iterable[Any]) -> Generator[Any, None, None]:
    """None once the tasks have been handed out, and then their results."""
    backend, results = get_active_backend()[0], None
    streamed = getattr(backend, "supports_return_generator", False)
    try:
        # A backend that the caller configured is one object, which would serve one queue only.
        own = copy(backend) if workers_are_local() else None
        if own is not None:
            own.abort_everything = partial(_abort, own)
        results = _parallel(own, return_as="generator" if streamed else "list")(tasks)
        yield None
        for result in results:  # noqa: UP028 (``yield from`` would close it, with a warning)
            yield result
    except GeneratorExit:
        with warnings.catch_warnings(action="ignore"):  # joblib advises against leaving results unread.
            getattr(results, "close", lambda: None)()
        raise
    except Exception as error:
        # Dask is no dependency, so its error is known by name.
        if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
            raise
        raise InputError(
            "A worker process died while it was fitting models. Either the machine ran out of memory, or the model's "
            "own code crashed. To use less memory, lower --rows, or set the environment variable LOKY_MAX_CPU_COUNT to "
            "a smaller number of workers. With --out, the same command carries on from the models that were saved."
        ) from error


def _abort(backend: LokyBackend, ensure_ready: bool = True) -> None:
    """After killing its workers, loky would look up the tasks that it has just dropped, and print a traceback."""
    if manager := getattr(backend._workers, "_executor_manager_thread", None):
        manager.work_ids_queue = Queue()
    type(backend).abort_everything(backend, ensure_ready)


def _set_up_worker(parent: int) -> None:
    # Collecting garbage among the libraries' many objects slows a worker's start and its end.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)

    def watch() -> None:
        """A parent that is killed cannot stop its workers, which would go on fitting and then wait for minutes."""
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
