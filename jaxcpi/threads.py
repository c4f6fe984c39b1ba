"""Using the cores that one thread leaves idle."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_THREADS = 8


def thread_limit(threads: int | None, user_api: str | None = None) -> AbstractContextManager[Any]:
    """threadpoolctl's ``threadpool_limits``, but it looks for libraries only after an import, since that is slow."""
    return _libraries(len(sys.modules)).limit(limits=threads, user_api=user_api)  # type: ignore[no-any-return]


@lru_cache(1)
def _libraries(_imported_modules: int) -> ThreadpoolController:
    return ThreadpoolController()


def on_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """``map``, in order, for NumPy jobs that are too small for their linear algebra to keep several cores busy.

    One thread for each job also keeps the results the same on any number of cores.
    """
    with thread_limit(1):
        pool = ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS))
        try:
            yield from pool.map(function, items)
        finally:
            pool.shutdown(cancel_futures=True)


def in_background(function: Callable[[], Result]) -> Future[Result]:
    """Start a short job that changes no shared state. It gains where this thread waits, as it does for a compiler."""
    pool = ThreadPoolExecutor(1, "jaxcpi background")
    try:
        return pool.submit(function)
    finally:
        pool.shutdown(wait=False)
