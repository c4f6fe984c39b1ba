"""Running a function over a fleet on every device of a mesh, and cutting and joining fleets on the host."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

from jaxcpi.fleet.backend import QUICK_TO_COMPILE, Backend, Options, backend_of, default_backend
from jaxcpi.progress import Progress
from jaxcpi.threads import thread_limit

AXIS = "models"

ChunkFunction = Callable[[Any, Any], Any]
"""``(shared, chunk) -> result``. Each device gets all of ``shared``, and its own slice of the chunk's models."""


@dataclass(frozen=True, eq=False)
class DeviceChunk:
    """Models that stay on the devices. Their leading axis is padded to a multiple of the mesh's size."""

    arrays: Any
    models: int
    mesh: Mesh

    def to_host(self) -> Any:
        """The same models as NumPy arrays. On several hosts, all must call this, and each gets every model."""
        return _download(_replicated(self.arrays, self.mesh), self.models)

    def part(self, pick: Callable[[Any], Any]) -> "DeviceChunk":
        """A part of the pytree, for all models."""
        return DeviceChunk(pick(self.arrays), self.models, self.mesh)

    def take(self, places: np.ndarray) -> "DeviceChunk":
        """Some of the models."""
        padded = _pad(places, _whole_devices(len(places), self.mesh))
        return DeviceChunk(_taking(self.mesh)(self.arrays, padded), len(places), self.mesh)


def default_mesh() -> Mesh:
    """All devices of all hosts, host by host."""
    devices = sorted(jax.devices(), key=lambda device: device.process_index)
    return Mesh(np.array(devices), (AXIS,), axis_types=(AxisType.Auto,))


@cache
def sharded(function: ChunkFunction, mesh: Mesh | AbstractMesh, platform: str = "cpu", options: Options = ()) -> Any:
    """``function``, jitted so that each device gets all of ``shared`` and a slice of ``chunk``."""
    return jax.jit(_shard_map(function, mesh), compiler_options=Backend(platform).compiler_options(options))


def _shard_map(function: ChunkFunction, mesh: Mesh | AbstractMesh) -> Any:
    return jax.shard_map(function, mesh=mesh, in_specs=(P(), P(AXIS)), out_specs=P(AXIS), check_vma=False)


@cache
def alone(function: Callable[..., Any], options: Options = QUICK_TO_COMPILE) -> Any:
    """``function``, jitted for a single model, where compiling takes longer than running."""
    return jax.jit(function, compiler_options=default_backend().compiler_options(options))


def map_chunks(
    function: ChunkFunction, shared: Any, chunks: Iterable[Any], size: int, mesh: Mesh, options: Options = ()
) -> Iterator[Any]:
    """Yield ``function(shared, chunk)`` as NumPy arrays for chunks of at most ``size`` models.

    Short chunks are padded, so the function compiles once. The next chunk is under way while the caller has this one.
    On several hosts, each gives the same arguments, computes its own slice, and gets the whole result.
    """
    compiled = sharded(function, mesh, backend_of(mesh).platform, options)
    shared, running = _place(shared, NamedSharding(mesh, P())), None
    for chunk in chunks:
        started = _replicated(compiled(shared, _upload(chunk, size, mesh)), mesh), count(chunk)
        if running is not None:
            yield _download(*running)
        running = started
    if running is not None:
        yield _download(*running)


def map_on_devices(function: ChunkFunction, shared: Any, chunk: Any, mesh: Mesh) -> DeviceChunk:
    """``function(shared, chunk)``, left on the devices. Parts of ``chunk`` may be a ``DeviceChunk`` themselves."""
    first = jax.tree.leaves(chunk)[0]
    models = first.models if isinstance(first, DeviceChunk) else len(first)
    compiled = sharded(function, mesh, backend_of(mesh).platform, ())
    return DeviceChunk(compiled(_place(shared, NamedSharding(mesh, P())), _upload(chunk, models, mesh)), models, mesh)


def map_traced(function: ChunkFunction, shared: Any, whole: Any, size: int | None, mesh: Mesh | None) -> Any:
    """``function(shared, whole)`` inside a traced program: ``size`` models at a time, and on ``mesh`` if given."""
    models, mapped = count(whole), function if mesh is None else _shard_map(function, mesh)
    size = min(size or models, models)
    size = size if mesh is None else _whole_devices(size, mesh)
    chunks = -(-models // size)
    places = np.minimum(np.arange(chunks * size), models - 1).reshape(chunks, size)
    results = jax.lax.map(lambda chunk: mapped(shared, chunk), select(whole, places))
    return jax.tree.map(lambda leaf: leaf.reshape(chunks * size, *leaf.shape[2:])[:models], results)


def map_in_batches(function: Callable[[Any], Any], chunk: Any, at_once: int) -> Any:
    """Inside a traced program: ``function`` of each model, under ``vmap`` over ``at_once`` models at a time."""
    if at_once == 1:
        return jax.lax.map(function, chunk)
    if at_once >= count(chunk):
        return jax.vmap(function)(chunk)
    return map_traced(lambda _, batch: jax.vmap(function)(batch), None, chunk, at_once, None)


@contextmanager
def compiling(
    function: ChunkFunction, shared: Any, chunk: Any, size: int, mesh: Mesh, options: Options = ()
) -> Iterator[None]:
    """While the block runs on one core, the others compile what ``map_chunks`` will need for such arguments."""
    size, whole, sliced = _whole_devices(size, mesh), NamedSharding(mesh, P()), NamedSharding(mesh, P(AXIS))
    shared, chunk = jax.tree.map(jax.typeof, (shared, chunk))
    lowered = sharded(function, mesh, backend_of(mesh).platform, options).lower(
        jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=whole, weak_type=a.weak_type), shared),
        jax.tree.map(lambda a: jax.ShapeDtypeStruct((size, *a.shape[1:]), a.dtype, sharding=sliced), chunk),
    )
    with thread_limit(1, "blas"), ThreadPoolExecutor(1) as thread:
        compiled = thread.submit(lowered.compile)
        yield
        compiled.result()


def _whole_devices(models: int, mesh: Mesh) -> int:
    return -(-models // mesh.size) * mesh.size


def _upload(chunk: Any, size: int, mesh: Mesh) -> Any:
    """The chunk, padded to ``size`` models and split over the devices."""
    size = _whole_devices(size, mesh)
    padded = jax.tree.map(lambda leaf: None if isinstance(leaf, DeviceChunk) else _pad(np.asarray(leaf), size), chunk)
    placed = _place(padded, NamedSharding(mesh, P(AXIS)))
    return jax.tree.map(lambda leaf, new: leaf.arrays if isinstance(leaf, DeviceChunk) else new, chunk, placed)


def _place(tree: Any, sharding: NamedSharding) -> Any:
    if sharding.is_fully_addressable:
        return jax.device_put(tree, sharding)

    # device_put would send every host's copy to every other, in order to compare them.
    def place(leaf: Any) -> jax.Array:
        slices = sharding.addressable_devices_indices_map(np.shape(leaf))
        parts = [jax.device_put(leaf[part] if sharding.spec else leaf, device) for device, part in slices.items()]
        return jax.make_array_from_single_device_arrays(np.shape(leaf), sharding, parts)

    return jax.tree.map(place, tree)


def _replicated(result: Any, mesh: Mesh) -> Any:
    return _gathering(mesh)(result) if mesh.is_multi_process else result


@cache
def _gathering(mesh: Mesh) -> Any:
    """The traffic between hosts is a program of its own, so that training has none."""
    return jax.jit(lambda result: result, out_shardings=NamedSharding(mesh, P()))


@cache
def _taking(mesh: Mesh) -> Any:
    return jax.jit(select, out_shardings=NamedSharding(mesh, P(AXIS)))


def _pad(leaf: np.ndarray, size: int) -> np.ndarray:
    return leaf[np.minimum(np.arange(size), len(leaf) - 1)]


def _download(result: Any, models: int) -> Any:
    return jax.tree.map(lambda leaf: leaf[:models], jax.device_get(result))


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
    """The same models in chunks of ``size``. The last chunk may be smaller."""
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
    """Pair each chunk with the slice of ``whole`` that belongs to the same models."""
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
