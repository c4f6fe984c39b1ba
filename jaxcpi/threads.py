"""Using the cores that one thread leaves idle."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_THREADS = 8


def on_cores(function: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """``map``, in order, for NumPy jobs that are too small for their linear algebra to keep several cores busy.

    One thread for each job also keeps the results the same on any number of cores.
    """
    with threadpool_limits(1):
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
