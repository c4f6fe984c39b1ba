"""One job at a time in a folder, without file locks: a claim that its holder renews, and that lapses when it dies.

A job writes its claim and then lists all claims, so of two that start together at least one sees the other. Ages are
taken from the storage's own clock. Whoever loses a claim, say after a long sleep, finds its file gone.
"""

import hashlib
import os
import random
import secrets
import socket
import threading
import time
from contextlib import suppress
from pathlib import Path

from jaxcpi.errors import InputError
from jaxcpi.jobs import objects
from jaxcpi.progress import Progress
from jaxcpi.storage.address import Location, is_file

RENEW_SECONDS = 4.0
LAPSE_SECONDS = 30.0
# A claim is written once, and renewed through a second file. So no late renewal brings a lapsed one back.
_CLAIM, _RENEWAL = ".claim", ".renewed"


class Claim:
    def __init__(self, folder: Location, out: Location) -> None:
        self._folder, self._out = folder, out
        self.token = new_token()
        self._first_seen: dict[tuple[str, float], float] = {}
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep, name="jaxcpi claim", daemon=True)

    def acquire(self, progress: Progress) -> None:
        """Wait until another job's claim has lapsed, and refuse as soon as it is renewed."""
        seen: dict[str, float] = {}
        while True:
            rivals = self._rivals()
            if any(seen.get(token, renewed) != renewed for token, renewed in rivals.items()):
                raise InputError(f"Another job is using {self._out}. Wait for it, or choose another folder.")
            if rivals and not seen:
                progress(f"Waiting up to {LAPSE_SECONDS:g} s to see if the last job in {self._out} still runs.", 0, 0)
            seen |= rivals
            if not rivals:
                objects.write(self._folder / (self.token + _CLAIM), [])
                if [name for name in objects.listing(self._folder) if name.endswith(_CLAIM)] == [self.token + _CLAIM]:
                    self._renewer.start()
                    return
                (self._folder / (self.token + _CLAIM)).unlink(missing_ok=True)
            time.sleep(random.uniform(0.25, 0.5) * RENEW_SECONDS)

    def is_held_by(self, token: str) -> bool:
        return is_file(self._folder / (token + _CLAIM))

    def confirm(self) -> None:
        if not self.is_held_by(self.token):
            raise InputError(f"Another job took {self._out} over while this one was silent, or the folder was removed.")

    def release(self) -> None:
        self._released.set()
        if self._renewer.is_alive():
            self._renewer.join(RENEW_SECONDS)
        with suppress(OSError):  # It lapses anyway.
            self._remove(self.token)

    def _rivals(self) -> dict[str, float]:
        """When each other claim was last renewed. Those that have lapsed are removed."""
        self._renew()
        times = objects.listing(self._folder)
        now, rivals = times.get(self.token + _RENEWAL, 0), {}
        for token in [name.removesuffix(_CLAIM) for name in times if name.endswith(_CLAIM)]:
            renewed = max(times[token + _CLAIM], times.get(token + _RENEWAL, 0))
            # Where each client stamps its own files, a clock that runs ahead must not make a claim last.
            first = self._first_seen.setdefault((token, renewed), time.monotonic())
            if max(now - renewed, time.monotonic() - first) > LAPSE_SECONDS or has_ended(token):
                self._remove(token)
            else:
                rivals[token] = renewed
        for name, written in times.items():
            if now - written > LAPSE_SECONDS and name.removesuffix(_CLAIM) not in rivals:
                (self._folder / name).unlink(missing_ok=True)
        return rivals

    def _renew(self) -> None:
        path = self._folder / (self.token + _RENEWAL)
        if isinstance(path, Path):
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(b".")
        else:
            path.put(b".")

    def _keep(self) -> None:
        while not self._released.wait(RENEW_SECONDS):
            with suppress(OSError):
                self._renew()

    def _remove(self, token: str) -> None:
        for ending in (_CLAIM, _RENEWAL):
            (self._folder / (token + ending)).unlink(missing_ok=True)


def new_token() -> str:
    """A unique name from which ``has_ended`` can tell whether this process still runs."""
    return f"{_machine()}-{os.getpid()}-{secrets.token_hex(6)}"


def _machine() -> str:
    """A name that two processes share only if a process number means the same to both."""
    parts = [socket.gethostname()]
    with suppress(OSError):
        parts += [Path("/proc/sys/kernel/random/boot_id").read_text(), os.readlink("/proc/self/ns/pid")]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]


def has_ended(token: str) -> bool:
    """Whether the holder ran on this machine and is gone, so that nobody needs to wait."""
    machine, _, rest = token.partition("-")
    if machine != _machine() or os.name != "posix":
        return False
    try:
        os.kill(int(rest.partition("-")[0]), 0)
    except (OSError, ValueError, OverflowError) as error:
        return isinstance(error, ProcessLookupError)
    return False
