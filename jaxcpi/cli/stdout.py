"""Keeping stdout for a command's result, so that ``--json`` can be piped whatever a library prints."""

import argparse
import ctypes
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from typing import TextIO

Command = Callable[[argparse.Namespace], int]
_reserved: list[TextIO] = []


def with_reserved_stdout(run: Command) -> Command:
    """Under ``--json``, all but what ``write_result`` prints goes to stderr, also from compiled code and workers."""

    def guarded(args: argparse.Namespace) -> int:
        with _reserving() if getattr(args, "json", False) else ExitStack():
            return run(args)

    return guarded


def write_result(text: str) -> None:
    _write(_reserved[-1] if _reserved else sys.stdout, text)


def write_remark(text: str) -> None:
    _write(sys.stderr, text)


def _write(stream: TextIO, text: str) -> None:
    """Print whatever the terminal's encoding. A reader that stops early, as ``head`` does, is no error."""
    encoding = stream.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:  # Python would try once more when it exits.
            os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def _reserving() -> Iterator[None]:
    result: TextIO = sys.stdout
    is_the_process_own = sys.stdout is sys.__stdout__
    with ExitStack() as stack:
        if is_the_process_own:
            result.flush()
            result = stack.enter_context(open(os.dup(1), "w", encoding=result.encoding))
            stack.callback(os.dup2, result.fileno(), 1)
            stack.callback(_flush_buffers)
            os.dup2(2, 1)
        stack.enter_context(redirect_stdout(sys.stderr))
        _reserved.append(result)
        stack.callback(_reserved.pop)
        yield


def _flush_buffers() -> None:
    """What waits in Python's buffer or in C's would otherwise follow the result."""
    sys.stdout.flush()
    with suppress(OSError, TypeError, AttributeError):  # Windows has no such handle on the C library.
        ctypes.CDLL(None).fflush(None)
