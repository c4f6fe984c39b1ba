"""Arrays in a plain Orbax checkpoint that one host writes by itself.

Orbax's usual save is a collective over all hosts, so a host that died would hold up the others' last save. Orbax takes
half a second to import, and is imported only to save. Arrays are read back with TensorStore, the library in which
Orbax stores them, because that can read some of an array's rows and involves no other host.
"""

import errno
import logging
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

METADATA = "_METADATA"
"""The file in which Orbax describes a pytree."""

_BLOCK_BYTES = 8 << 20
_USUAL_ERRORS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS)
# Orbax numbers its operations in a global, so two saves must not overlap.
_SAVING = threading.Lock()
_IN_OUR_SAVE = ContextVar("jaxcpi saves", default=False)


@dataclass(frozen=True, eq=False)
class LazyArray:
    """An array that is saved a block of rows at a time, so that it never has to be in memory as a whole."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[range], np.ndarray]

    @property
    def size(self) -> int:
        """The number of elements, which early releases of Orbax 0.12 ask for."""
        return math.prod(self.shape)

    @classmethod
    def of(cls, array: np.ndarray) -> "LazyArray":
        return cls(array.shape, array.dtype, lambda rows: array[rows.start : rows.stop])


def save_arrays(folder: Path, tree: Any) -> None:
    """Write a pytree of ``LazyArray``, none of them empty, to a new folder on a local disk. Raises ``OSError``."""
    with _SAVING, _without_logging():
        token = _IN_OUR_SAVE.set(True)
        try:
            _checkpointer().save(folder.absolute(), tree)
        except ValueError as error:  # TensorStore reports a failure of the disk in this way.
            for code in _USUAL_ERRORS:
                if os.strerror(code) in str(error):
                    raise OSError(code, os.strerror(code)) from error
            raise
        finally:
            _IN_OUR_SAVE.reset(token)


def open_array(folder: Path, name: str) -> Any:
    """A ``tensorstore.TensorStore`` for the leaf with this dotted path. Raises ``ValueError`` if it is missing."""
    import tensorstore

    base = {"driver": "file", "path": f"{folder.absolute()}/"}
    spec = {"driver": "zarr", "kvstore": {"driver": "ocdbt", "base": base, "path": f"{name}/"}}
    return tensorstore.open(spec | {"fill_missing_data_reads": False}, read=True).result()


@contextmanager
def _without_logging() -> Iterator[None]:
    """Orbax logs through Abseil, which would configure the root logger of a program that has not done so."""
    placeholder = logging.NullHandler()
    if not logging.root.handlers:
        logging.root.addHandler(placeholder)
    try:
        yield
    finally:
        logging.root.removeHandler(placeholder)


def _keep_signals_local() -> None:
    """Have our saves, and no others, signal between their threads inside this process.

    On several hosts, Orbax does that through the job's coordinator even when one host saves alone, and has no option
    against it. The last save after the loss of a host would then wait for ever.
    """
    from orbax.checkpoint._src.futures import signaling_client

    usual, local = signaling_client.get_signaling_client, signaling_client.ThreadSafeKeyValueSignalingClient()

    def choose() -> Any:
        return local if _IN_OUR_SAVE.get() else usual()

    choose.cache_clear = usual.cache_clear  # type: ignore[attr-defined]
    signaling_client.get_signaling_client = choose  # type: ignore[assignment]


@cache
def _checkpointer() -> Any:
    import jax
    import orbax.checkpoint as ocp
    import tensorstore

    class LazyArrayHandler(ocp.type_handlers.NumpyHandler):
        """Stores what Orbax stores for a NumPy array. Its own handler writes those on the first host alone."""

        async def serialize(self, values: Sequence[Any], infos: Sequence[Any], args: Any = None) -> list[Any]:
            async def write(value: LazyArray, info: Any) -> None:
                await info.await_path_creation()
                rows, row_bytes = value.shape[0], math.prod(value.shape[1:]) * value.dtype.itemsize
                # Blocks are of one size, and the last is padded to it.
                block = math.ceil(rows / math.ceil(rows * row_bytes / _BLOCK_BYTES))
                shapes = {"global_shape": value.shape, "local_shape": (block, *value.shape[1:])}
                spec = ocp.type_handlers.get_json_tspec_write(
                    info, use_ocdbt=True, process_index=0, dtype=value.dtype, **shapes
                )
                spec["metadata"]["compressor"] = None  # Weights hardly compress.
                stored = await tensorstore.open(spec, create=True, dtype=value.dtype, context=info.ts_context)
                for start in range(0, rows, block):
                    part = range(start, min(start + block, rows))
                    await stored[part.start : part.stop].write(value.read(part))

            for value, info in zip(values, infos, strict=True):
                await write(value, info)
            return []

    if jax.distributed.is_initialized():
        _keep_signals_local()
    me = ocp.multihost.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me}, barrier_sync_key_prefix=str(me))
    # Without a handler for JAX arrays, Orbax logs a warning.
    handlers = (LazyArray, LazyArrayHandler()), (jax.Array, ocp.type_handlers.ArrayHandler())
    handler = ocp.PyTreeCheckpointHandler(
        multiprocessing_options=alone, type_handler_registry=ocp.type_handlers.create_type_handler_registry(*handlers)
    )
    # It commits with a marker file, since not every file system can rename a folder.
    marker = ocp.path.atomicity.CommitFileTemporaryPath
    return ocp.Checkpointer(handler, multiprocessing_options=alone, temporary_path_class=marker)
