"""Running a function over a fleet: on every device, in chunks of one shape, with results on the host."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from threadpoolctl import threadpool_limits

from jaxcpi.progress import Progress

AXIS = "models"
Options = tuple[tuple[str, Any], ...]
"""For XLA's CPU compiler."""
QUICK_TO_COMPILE: Options = (
    ("xla_cpu_use_fusion_emitters", False),
    # XLA's own 32 parts each have a price, which only as many cores repay.
    ("xla_cpu_parallel_codegen_split_count", min(os.cpu_count() or 1, 32)),
) * (jax.__version_info__[:2] == (0, 10))
"""XLA's older emitters, in the releases that have them, take half the time over a program of many small parts."""

# A CPU is fastest while a device's parameters, moments and activations stay near its caches.
_CPU_BYTES = 3 << 20
_CPU_MOST_MODELS = 128
# LLVM's higher levels compile half as long again, and the programs run no faster.
_CPU_OPTIONS = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
_ACCELERATOR_SHARE = 0.25
_ACCELERATOR_MOST_MODELS = 4096


def default_mesh() -> Mesh:
    """All devices of all hosts, host by host."""
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


def models_per_device(mesh: Mesh, hot_bytes: int, cold_bytes: int = 0) -> int:
    """How many models a device should hold at once, given the bytes per model that every step touches, and the rest."""
    device = mesh.local_devices[0]
    if device.platform == "cpu":
        fit = min(_CPU_BYTES // hot_bytes, (256 << 20) // (hot_bytes + cold_bytes), _CPU_MOST_MODELS)
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", 8 << 30)
        fit = min(int(memory * _ACCELERATOR_SHARE) // (hot_bytes + cold_bytes), _ACCELERATOR_MOST_MODELS)
    return 1 << max(fit, 1).bit_length() - 1


@cache
def sharded(
    function: Callable[[Any, Any], Any], mesh: Mesh | AbstractMesh, platform: str = "cpu", options: Options = ()
) -> Any:
    """Compile ``function(shared, chunk)`` so that each device gets all of ``shared`` and a slice of ``chunk``."""
    mapped = jax.shard_map(function, mesh=mesh, in_specs=(P(), P(AXIS)), out_specs=P(AXIS), check_vma=False)
    return _jitted(mapped, platform, options)


@cache
def alone(function: Callable[..., Any]) -> Any:
    """``function`` for one model, where compiling takes longer than running."""
    return _jitted(function, jax.default_backend(), QUICK_TO_COMPILE)


def _jitted(function: Callable[..., Any], platform: str, options: Options) -> Any:
    return jax.jit(function, compiler_options=_CPU_OPTIONS | dict(options) if platform == "cpu" else None)


def map_chunks(
    function: Callable[[Any, Any], Any],
    shared: Any,
    chunks: Iterable[Any],
    size: int,
    mesh: Mesh,
    options: Options = (),
) -> Iterator[Any]:
    """Yield ``function(shared, chunk)`` as NumPy arrays for chunks of at most ``size`` models.

    Short chunks are padded, so the function compiles once. The next chunk is under way while the caller has this one.
    On several hosts, each gives the same arguments, computes its own slice, and gets the whole result.
    """
    compiled = sharded(function, mesh, mesh.local_devices[0].platform, options)
    shared = _place(shared, NamedSharding(mesh, P()))
    size = -(-size // mesh.size) * mesh.size
    running = None
    for chunk in chunks:
        padded = jax.tree.map(lambda leaf: _pad(np.asarray(leaf), size), chunk)
        result = compiled(shared, _place(padded, NamedSharding(mesh, P(AXIS))))
        started = (_gather(mesh)(result) if mesh.is_multi_process else result), count(chunk)
        if running is not None:
            yield _collect(*running)
        running = started
    if running is not None:
        yield _collect(*running)


@contextmanager
def compiling(
    function: Callable[[Any, Any], Any], shared: Any, chunk: Any, size: int, mesh: Mesh, options: Options = ()
) -> Iterator[None]:
    """While the block runs on one core, the others compile what ``map_chunks`` will need for such arguments."""
    size, whole, sliced = -(-size // mesh.size) * mesh.size, NamedSharding(mesh, P()), NamedSharding(mesh, P(AXIS))
    shared, chunk = jax.tree.map(jax.typeof, (shared, chunk))
    lowered = sharded(function, mesh, mesh.local_devices[0].platform, options).lower(
        jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=whole, weak_type=a.weak_type), shared),
        jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype, sharding=sliced), chunk),
    )
    with threadpool_limits(1, "blas"), ThreadPoolExecutor(1) as thread:
        compiled = thread.submit(lowered.compile)
        yield
        compiled.result()


def _place(tree: Any, sharding: NamedSharding) -> Any:
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)

    # device_put would send every host's copy to every other, in order to compare them.
    def place(leaf: Any) -> jax.Array:
        slices = sharding.addressable_devices_indices_map(np.shape(leaf))
        parts = [jax.device_put(leaf[part] if sharding.spec else leaf, device) for device, part in slices.items()]
        return jax.make_array_from_single_device_arrays(np.shape(leaf), sharding, parts)

    return jax.tree.map(place, tree)


@cache
def _gather(mesh: Mesh) -> Any:
    """The only traffic between hosts. It is a program of its own, so that training has none."""
    return jax.jit(lambda result: result, out_shardings=NamedSharding(mesh, P()))


def _pad(leaf: np.ndarray, size: int) -> np.ndarray:
    return leaf[np.minimum(np.arange(size), len(leaf) - 1)]


def _collect(result: Any, models: int) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[:models], result)


def count(fleet: Any) -> int:
    return len(jax.tree.leaves(fleet)[0])


def select(fleet: Any, which: Any) -> Any:
    """Index every leaf's leading axis."""
    return jax.tree.map(lambda leaf: leaf[which], fleet)


def split(fleet: Any, size: int) -> Iterator[Any]:
    return (select(fleet, slice(start, start + size)) for start in range(0, count(fleet), size))


def join(chunks: Iterable[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *chunks)


def rechunk(chunks: Iterable[Any], size: int) -> Iterator[Any]:
    """The same models in chunks of ``size``, but for the last."""
    held: list[Any] = []
    for chunk in chunks:
        held.append(chunk)
        if sum(map(count, held)) >= size:
            *full, last = split(join(held), size)
            yield from full
            held = [last] if count(last) < size else []
            if not held:
                yield last
    if held:
        yield join(held)


def beside(chunks: Iterable[Any], whole: Any) -> Iterator[tuple[Any, Any]]:
    """Each chunk, with the same models' part of ``whole``."""
    done = 0
    for chunk in chunks:
        yield chunk, select(whole, slice(done, done := done + count(chunk)))


def counted(chunks: Iterable[Any], progress: Progress, stage: str, total: int) -> Iterator[Any]:
    """Pass the chunks on, and tell ``progress`` how many models have gone by."""
    done = 0
    progress(stage, done, total)
    for chunk in chunks:
        done += count(chunk)
        progress(stage, done, total)
        yield chunk
