"""The processes that fit a fleet's models. They import this module, so it needs no JAX."""

import os
import threading
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any

from joblib import Parallel
from joblib.parallel import LokyBackend, get_active_backend

from jaxcpi.errors import InputError

_SECONDS_BETWEEN_LOOKS = 0.5


def workers_are_local() -> bool:
    """Whether tasks go to processes on this machine, and not to threads or a cluster."""
    return isinstance(get_active_backend()[0], LokyBackend)


def in_workers(tasks: Iterable[Any]) -> Iterator[Any]:
    """The results of joblib's ``delayed`` tasks, in order, from the backend that the caller has configured."""
    streamed = getattr(get_active_backend()[0], "supports_return_generator", False)
    watching = {"initializer": _exit_with, "initargs": (os.getpid(),)} if workers_are_local() else {}
    try:
        yield from Parallel(
            -1, return_as="generator" if streamed else "list", batch_size=1, max_nbytes=None, **watching
        )(tasks)
    except Exception as error:
        # Dask is no dependency, so its error is known by name.
        if not isinstance(error, BrokenExecutor) and type(error).__name__ != "KilledWorker":
            raise
        raise InputError(
            "A worker process died while it was fitting models. Either the machine ran out of memory, or the model's "
            "own code crashed. To use less memory, lower --rows, or set the environment variable LOKY_MAX_CPU_COUNT to "
            "a smaller number of workers. With --out, the same command carries on from the models that were saved."
        ) from error


def _exit_with(parent: int) -> None:
    """A parent that is killed cannot stop its workers, which would go on fitting and then wait for minutes."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
