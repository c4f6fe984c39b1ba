"""Saving finished chunks in the background, often enough that a kill costs little."""

import math
import os
import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.fleet.mesh import join

_SECONDS = 8.0
_PIECE_BYTES = 64 << 20


def seconds_between_saves() -> float:
    text = os.environ.get("JAXCPI_CHECKPOINT_SECONDS") or str(_SECONDS)
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not 0 <= seconds <= 86_400:
        raise InputError(f"JAXCPI_CHECKPOINT_SECONDS must be a number from 0 to 86,400, not {text!r}.")
    return seconds


class Saver:
    """Calls ``save(fleet, numbers, models)`` once the oldest unsaved work is ``seconds`` old, or a piece is full."""

    def __init__(self, save: Callable[[str, np.ndarray, Any], Any], seconds: float) -> None:
        self._save, self._seconds = save, seconds
        self._held: dict[str, list[tuple[np.ndarray, Any]]] = {}
        self._bytes, self._due = 0, math.inf
        self._failure: Exception | None = None
        self._changed = threading.Condition()
        self._turn = threading.RLock()
        """When another host is lost, a second thread flushes while the first may still add or flush."""
        self._thread: threading.Thread | None = None

    def add(self, fleet: str, numbers: np.ndarray, models: Any, began: float) -> None:
        """``began`` is the ``time.monotonic()`` from which the caller waited for these models."""
        with self._turn, self._changed:
            # A slow disk holds up training, rather than filling memory.
            self._changed.wait_for(lambda: self._bytes < _PIECE_BYTES or self._failure is not None)
            self._held.setdefault(fleet, []).append((numbers, models))
            self._bytes += sum(leaf.nbytes for leaf in jax.tree.leaves(models))
            # Waking the saver for every chunk would cost a switch of threads on cores that are busy training.
            if (due := began + self._seconds if self._bytes < _PIECE_BYTES else 0) < self._due:
                self._due = due
                self._changed.notify_all()
            if self._failure is not None:
                raise self._failure
            self._start()

    def hurry(self) -> None:
        """Save all that is held, without waiting for it."""
        with self._turn, self._changed:
            self._due = 0
            self._changed.notify_all()
            self._start()

    def flush(self) -> None:
        """Save all that is held, and wait for it. After a failed save, this is one more try."""
        with self._turn:
            self._wait(due=0)
            with self._changed:
                held, self._failure = self._take(), None
            self._write(held)

    def pause(self) -> None:
        """Wait for a save that is under way. What is still held is not saved until the next ``add`` or ``flush``."""
        self._wait(due=math.inf)

    def forget(self) -> None:
        self.pause()
        with self._changed:
            self._take()

    def _start(self) -> None:
        if self._thread is None:
            self._thread = threading.Thread(target=self._run, name="jaxcpi checkpoints", daemon=True)
            self._thread.start()

    def _wait(self, due: float) -> None:
        with self._turn, self._changed:
            self._due = due
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._thread is None)

    def _take(self) -> dict[str, list[tuple[np.ndarray, Any]]]:
        held, self._held, self._bytes, self._due = self._held, {}, 0, math.inf
        self._changed.notify_all()
        return held

    def _write(self, held: dict[str, list[tuple[np.ndarray, Any]]]) -> None:
        for fleet in list(held):
            self._save(fleet, *join(held[fleet]))
            del held[fleet]

    def _run(self) -> None:
        while True:
            with self._changed:
                while 0 < (left := self._due - time.monotonic()) < math.inf and self._failure is None:
                    self._changed.wait(left)
                if self._due == math.inf or not self._held or self._failure is not None:
                    self._thread = None
                    self._changed.notify_all()
                    return
                held = self._take()
            try:
                self._write(held)
            except Exception as error:
                with self._changed:
                    self._failure = error
                    for fleet, chunks in held.items():
                        self._held[fleet] = chunks + self._held.get(fleet, [])
