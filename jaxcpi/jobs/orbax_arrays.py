"""Orbax checkpoints that one host writes by itself, so that a host that dies cannot hold up another's last save.

Orbax's v1 interface cannot do that: its every save is a collective over all hosts.
"""

import threading
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp
import tensorstore

# Orbax numbers its operations in a global, so a save and a load must not overlap.
_BUSY = threading.Lock()


class _OwnArrays(ocp.type_handlers.NumpyHandler):
    """Orbax takes NumPy arrays to be the same on all hosts, and in silence writes them only on the first."""

    async def serialize(self, values: Sequence[np.ndarray], infos: Sequence[Any], args: Any = None) -> list[Any]:
        for value, info in zip(values, infos, strict=True):
            await info.await_path_creation()
            shapes = {"global_shape": value.shape, "local_shape": value.shape}
            spec = ocp.type_handlers.get_json_tspec_write(
                info, use_ocdbt=True, process_index=0, dtype=value.dtype, **shapes
            )
            stored = await tensorstore.open(spec, create=True, context=info.ts_context)
            await stored.write(value)
        return []


def save(folder: Path, arrays: dict[str, np.ndarray]) -> None:
    with _BUSY:
        _checkpointer().save(folder.absolute(), arrays)


def load(folder: Path) -> dict[str, np.ndarray]:
    with _BUSY:
        return _checkpointer().restore(folder.absolute())  # type: ignore[no-any-return]


@cache
def _checkpointer() -> Any:
    me = ocp.multihost.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me}, barrier_sync_key_prefix=str(me))
    # Without a handler for JAX arrays, Orbax logs a warning.
    handlers = (np.ndarray, _OwnArrays()), (jax.Array, ocp.type_handlers.ArrayHandler())
    handler = ocp.PyTreeCheckpointHandler(
        use_compression=False,
        multiprocessing_options=alone,
        type_handler_registry=ocp.type_handlers.create_type_handler_registry(*handlers),
    )
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
