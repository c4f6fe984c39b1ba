"""Starting joblib's local workers as copies of this process, which saves each of them the imports."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from multiprocessing import get_context
from typing import Any


def can_fork() -> bool:
    """A copy has none of the other threads, so it would wait forever for a lock that one held. JAX starts many.

    The libraries of macOS do not allow it at all.
    """
    return sys.platform == "linux" and "jax" not in sys.modules and threading.active_count() == 1


@contextmanager
def forking() -> Iterator[None]:
    """Workers that start in this block are forked. One that later takes their place is started in the usual way."""

    def process(target: Any, args: tuple[Any, ...], env: Mapping[str, str] | None = None) -> Any:
        return get_context("fork").Process(target=_run, args=(target, args, env or {}))

    context: Any = get_context("loky")
    context.Process = process
    try:
        yield
    finally:
        del context.Process


def _run(target: Any, args: tuple[Any, ...], env: Mapping[str, str]) -> None:
    # The parent's handlers came along. It gets Ctrl-C too, and then stops its workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    os.environ.update(env)
    target(*args)
