"""Ctrl-C and SIGTERM as one exception, so that a job saves its finished work on the way out."""

import os
import signal
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ExtensionFileLoader
from types import FrameType
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.report.text import printable

_RECEIVED: list[int] = []


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.code = 128 + number
        """The exit code, as shells report a signal."""

    def message(self, out: str | None) -> str:
        return "jaxcpi: stopped." + (f" To carry on, run it again with --out {printable(out)}." if out else "")


def stop_under_way() -> Stopped | None:
    return Stopped(_RECEIVED[0]) if _RECEIVED else None


@contextmanager
def stoppable() -> Iterator[None]:
    """Raise ``Stopped`` out of the block on either signal. A second Ctrl-C gives up the last save."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received, process = _RECEIVED, os.getpid()

    def stop(number: int, frame: FrameType | None) -> None:
        if os.getpid() != process:  # A forked copy has this handler too. After Ctrl-C, its parent stops it.
            if number == signal.SIGTERM:
                signal.signal(number, signal.SIG_DFL)
                signal.raise_signal(number)
        elif _loads_an_extension(frame):
            _signal_again(number)
        elif not received or number == signal.SIGINT:  # Schedulers may send SIGTERM more than once.
            received.append(number)
            raise Stopped(number)

    def unraisable(event: Any) -> None:
        # Python drops an exception that lands in a garbage collector's callback, and JAX has one.
        if isinstance(event.exc_value, Stopped):
            _signal_again(received.pop())
        else:
            earlier_hook(event)

    earlier = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    earlier_hook, sys.unraisablehook = sys.unraisablehook, unraisable
    try:
        yield
    except Stopped:
        raise
    except KeyboardInterrupt:
        raise Stopped(signal.SIGINT) from None
    except Exception as error:
        # An extension that is interrupted reports that as a fault of its own.
        if received and not isinstance(error, InputError):
            raise Stopped(received[0]) from None
        raise
    finally:
        received.clear()
        sys.unraisablehook = earlier_hook
        for number, handler in earlier.items():
            signal.signal(number, handler or signal.SIG_DFL)


def _loads_an_extension(frame: FrameType | None) -> bool:
    """An exception while compiled code sets itself up, as jaxlib's does, can crash the process."""
    loading = (ExtensionFileLoader.create_module.__code__, ExtensionFileLoader.exec_module.__code__)
    return frame is not None and any(each.f_code in loading for each, _ in traceback.walk_stack(frame))


def _signal_again(number: int) -> None:
    threading.Timer(0.05, signal.raise_signal, [number]).start()
