"""The processes that fit a fleet's models. They import this module, so it needs no JAX."""

import atexit
import gc
import os
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor
from functools import partial
from typing import Any

from joblib import Parallel, effective_n_jobs
from joblib.parallel import LokyBackend, get_active_backend

from jaxcpi.errors import InputError

_SECONDS_BETWEEN_LOOKS = 0.5


def workers_are_local() -> bool:
    """Whether tasks go to processes on this machine, and not to threads or a cluster."""
    return isinstance(get_active_backend()[0], LokyBackend)


def worker_count() -> int:
    return int(effective_n_jobs(-1))


def start_workers(needed: Any) -> None:
    """Have local workers start and import what ``needed`` is made of, without waiting for them."""
    backend = get_active_backend()[0]
    if workers_are_local() and (workers := worker_count()) > 1:
        with _parallel(backend=backend):
            for _ in range(workers):
                backend.submit(partial(id, needed))


def in_workers(tasks: Iterable[Any]) -> Iterator[Any]:
    """The results of joblib's ``delayed`` tasks, in order, from the backend that the caller has configured.

    The first tasks are under way when this returns.
    """
    next(results := _results(tasks))
    return results


def _parallel(**settings: Any) -> Parallel:
    """joblib keeps its workers only while their settings stay the same."""
    own = {"initializer": _set_up_worker, "initargs": (os.getpid(),)} if workers_are_local() else {}
    return Parallel(-1, batch_size=1, max_nbytes=None, **own, **settings)


def _results(tasks: Iterable[Any]) -> Iterator[Any]:
    """None once the tasks have been handed out, and then their results."""
    streamed = getattr(get_active_backend()[0], "supports_return_generator", False)
    try:
        results = _parallel(return_as="generator" if streamed else "list")(tasks)
        yield None
        yield from results
    except Exception as error:
        # Dask is no dependency, so its error is known by name.
        if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
            raise
        raise InputError(
            "A worker process died while it was fitting models. Either the machine ran out of memory, or the model's "
            "own code crashed. To use less memory, lower --rows, or set the environment variable LOKY_MAX_CPU_COUNT to "
            "a smaller number of workers. With --out, the same command carries on from the models that were saved."
        ) from error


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
