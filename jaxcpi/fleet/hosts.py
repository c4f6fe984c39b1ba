"""What the hosts of one job tell each other. Every host must make the same calls in the same order.

On a single host, none of these touches a device.
"""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxcpi.errors import InputError

_RESCUES: list[Callable[[], None]] = []


class SharedError(InputError):
    """An error that all hosts raise alike, so that only the first needs to show it."""


def is_first() -> bool:
    return jax.process_index() == 0


def from_all(value: Any) -> list[Any]:
    """An all-gather of a small JSON value: the list of every host's own."""
    if jax.process_count() == 1:
        return [value]
    text = json.dumps(value).encode()
    longest = int(multihost_utils.process_allgather(np.int32(len(text))).max())
    # Lengths are rounded up, since each new one is compiled.
    padded = np.frombuffer(text.ljust(-(-longest // 4096) * 4096), np.uint8)
    return [json.loads(row.tobytes()) for row in multihost_utils.process_allgather(padded)]


def on_all(mask: np.ndarray) -> np.ndarray:
    """Where every host's mask is true."""
    return mask if jax.process_count() == 1 else np.asarray(multihost_utils.process_allgather(mask).all(axis=0))


@contextmanager
def together() -> Iterator[None]:
    """Wait for all hosts to end the block. If one meets bad input there, all raise it, and none is left waiting."""
    if jax.process_count() == 1:
        yield
        return
    message = None
    try:
        yield
    except InputError as error:
        message = str(error)
    for host, told in enumerate(from_all(message)):
        if told is not None:
            raise SharedError(f"On host {host}: {told}" if host else told)


def own_share(models: int) -> slice:
    """The part of a chunk that this host saves. If the chunk is full, it is what this host's devices computed."""
    each = -(-models // jax.process_count())
    return slice(jax.process_index() * each, (jax.process_index() + 1) * each)


@contextmanager
def if_lost(action: Callable[[], None]) -> Iterator[None]:
    """Should another host be lost during the block, ``action`` runs before the process ends, on any thread."""
    _RESCUES.append(action)
    try:
        yield
    finally:
        _RESCUES.remove(action)


def rescue() -> None:
    """Run the actions of ``if_lost``, innermost first. The main thread may be stuck in a collective for ever."""
    for action in reversed(_RESCUES.copy()):
        with suppress(InputError):
            action()
