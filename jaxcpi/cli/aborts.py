"""Taking over when XLA aborts the process because the coordinator or another host is gone.

JAX has no way to be told of that: its client logs a fatal error on a thread of its own, and calls ``abort``. A handler
of Python's would run too late. So a C-level one holds that thread, and any other abort goes on as it would.
"""

import ctypes
import os
import select
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from jaxcpi.cli import stderr_filter

_HANDLER = ctypes.CFUNCTYPE(None, ctypes.c_int)
_SECONDS_FOR_THE_CAUSE = 5


@contextmanager
def on_lost_host(leave: Callable[[str], NoReturn]) -> Iterator[None]:
    """``leave`` gets XLA's cause, and must end the process."""
    if os.name != "posix":
        yield
        return
    sys.stderr.flush()
    earlier, terminal = sys.stderr, os.dup(2)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    sifter = subprocess.Popen([sys.executable, "-I", "-S", stderr_filter.__file__], **pipes)  # type: ignore[call-overload]
    sys.stderr = open(terminal, "w", 1, earlier.encoding, "backslashreplace", closefd=False)  # noqa: SIM115
    os.dup2(sifter.stdin.fileno(), 2)
    sifter.stdin.close()

    @_HANDLER
    def aborting(number: int) -> None:
        with once:  # A second thread that aborts waits here.
            told = select.select([sifter.stdout], [], [], _SECONDS_FOR_THE_CAUSE)[0]
            if told and (cause := sifter.stdout.readline()):
                leave(cause.decode(errors="replace"))

    once = threading.Lock()
    libc = ctypes.CDLL(None)
    libc.signal.restype, libc.signal.argtypes = ctypes.c_void_p, (ctypes.c_int, ctypes.c_void_p)
    usual = libc.signal(signal.SIGABRT, aborting)
    try:
        yield
    finally:
        libc.signal(signal.SIGABRT, usual)
        os.dup2(terminal, 2)
        sifter.stdout.close()
