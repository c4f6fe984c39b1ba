"""Whole fleets: trained and hardened chunk by chunk on a mesh, or as one pure function under ``jit``."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Key

from jaxcpi.errors import InputError
from jaxcpi.fleet.backend import backend_of
from jaxcpi.fleet.cpu.kernel import KERNEL_OPTIONS, fits_kernel, fits_lookups
from jaxcpi.fleet.cpu.lookups import Coded, coded_table
from jaxcpi.fleet.draw import Data, Pool
from jaxcpi.fleet.mesh import (
    DeviceChunk,
    count,
    default_mesh,
    join,
    map_chunks,
    map_on_devices,
    map_traced,
    rechunk,
    split,
)
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense, Recipe
from jaxcpi.fleet.train import Job, Member, harden_members, make_members, train_in_turn, train_members, visiting_order
from jaxcpi.models.cnn import CNN
from jaxcpi.models.mlp import MLP, Params

# In an arms race, each model has an attacker of its own, with its gradients and moments.
_HARDENING_BYTES = 3 << 20


def train_fleet(
    key: Key[Array, ""],
    data: Data,
    pool: Pool,
    rates: ArrayLike,
    recipe: Recipe,
    defense: Defense = NO_DEFENSE,
    *,
    mesh: Mesh | None = None,
    chunk: int | None = None,
) -> Params:
    """Train one model per rate, each on its own draw from ``pool``, and return their parameters with a leading axis.

    Model ``i`` depends on the key, on ``i`` and on its rate. The mesh and the chunk size change it only by rounding.

    Called directly, it trains in chunks on all devices and returns NumPy arrays. Under ``jit`` or ``vmap``, it becomes
    part of your program, and trains all models at once on one device unless you give ``mesh`` or ``chunk``. With a
    traced key, a GPU or TPU shuffles the batches with ``jax.random``, so its models meet their rows in another order.
    Only a direct call can check that the rates and the labels are in range.

    Args:
        key: Seeds the draws of rows, the initializations and the order of batches.
        data: The table, from ``make_data``.
        pool: The rows that models may draw, from ``make_pool``.
        rates: Each model's rate, or for several secrets a row of rates.
        recipe: The network and its training settings.
        defense: Hooks into training, each wrapped in ``jax.tree_util.Partial``.
        mesh: The devices, along one axis named ``models``.
        chunk: How many models train at once, over all devices.
    """
    job = Job(key, data, pool, recipe, defense)
    # Under jit, any operation gives a tracer, even on arguments that are constants.
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((job, rates, jax.random.key_data(key)))):
        return _train_traced(job, jnp.asarray(rates, jnp.float32), mesh, chunk)
    _check(job, rates := np.asarray(rates))
    members, mesh = make_members(rates), mesh or default_mesh()
    size = chunk or chunk_size(job, mesh, count(members))
    return join(params for params, _ in stream_defended(job, members, size, mesh))


def _check(job: Job, rates: np.ndarray) -> None:
    """JAX clamps what is out of range, so such input would train the wrong models without a word."""
    if not rates.ndim or not rates.size or not np.isfinite(rates).all():
        raise InputError("rates must be a list with one finite rate for each model.")
    if not job.pool.mixes and job.pool.raked is None and not 0 <= rates.min() <= rates.max() <= 1:
        raise InputError(f"rates are shares from 0 to 1, but these go from {rates.min():g} to {rates.max():g}.")
    y, model = np.asarray(job.data.y), job.recipe.model
    if type(model) in (MLP, CNN) and y.dtype.kind == "i" and not 0 <= y.min() <= y.max() < model.classes:
        raise InputError(
            f"The model has {model.classes} classes, which count from 0, but the labels go from {y.min()} to {y.max()}."
        )


def _train_traced(job: Job, rates: Array, mesh: Mesh | None, chunk: int | None) -> Params:
    numbers = jnp.arange(len(rates), dtype=jnp.int32)
    members = Member(numbers, numbers, rates.reshape(len(rates), -1))
    params = map_traced(train_members, (job, visiting_order(job)), members, chunk, mesh)
    if job.defense.harden is None:
        return params
    return map_traced(harden_members, job, (members, params), chunk, mesh)[0]


def chunk_size(job: Job, mesh: Mesh, models: int) -> int:
    """How many of ``models`` to train at once, over the whole mesh."""
    row = jax.ShapeDtypeStruct((1, *job.data.x.shape[1:]), np.float32)
    weights, activations = network_sizes(job.recipe.model, row)
    # Weights, gradients and two moments, and a batch's inputs, activations and errors.
    hot = 4 * (4 * weights + job.recipe.batch_size * (row.size + 2 * activations))
    # The lists of rows, and copies of the rows themselves if the defense changes them.
    per_row = 6 if job.defense.inputs is None else 6 + 3 * row.size
    cold = 4 * per_row * (job.defense.source_rows or job.recipe.rows)
    best, each = backend_of(mesh).models_per_device(hot, cold), -(-models // mesh.size)
    chunks = -(-each // best)
    # The last chunk is padded. Where that would waste much, all chunks shrink, which needs a program of its own.
    return mesh.size * (best if chunks * best < 1.05 * each else -(-each // chunks))


def network_sizes(model: Any, x: jax.ShapeDtypeStruct) -> tuple[int, int]:
    """The number of a Flax module's weights, and of its activations on inputs of this shape."""
    _, shapes = jax.eval_shape(
        lambda x: model.init_with_output(jax.random.key(0), x, capture_intermediates=True, mutable=True), x
    )
    weights, activations = (jax.tree.leaves(shapes.get(name)) for name in ("params", "intermediates"))
    return sum(leaf.size for leaf in weights), sum(leaf.size for leaf in activations)


def hardening_size(mesh: Mesh, models: int) -> int:
    """How many of ``models`` to harden at once, over the whole mesh."""
    return mesh.size * min(backend_of(mesh).models_per_device(_HARDENING_BYTES), -(-models // mesh.size))


def stream_trained(job: Job, members: Member, size: int, mesh: Mesh) -> Iterator[Params]:
    """The members' weights before any hardening, in chunks of ``size``, on the host."""
    job = _for_training(job)
    order, chunks = visiting_order(job), split(members, size)
    # An update rule may hold any operation, and XLA ends the process on one that a kernel cannot hold.
    if backend_of(mesh).cpu_paths and job.defense.update is None:
        coded = _coded(job)
        if fits_kernel(job.recipe, math.prod(job.data.x.shape[1:]) if coded is None else len(coded.places)):
            return map_chunks(train_in_turn, (job, order, coded), chunks, size, mesh, KERNEL_OPTIONS)
    return map_chunks(train_members, (job, order), chunks, size, mesh)


def train_on_devices(job: Job, members: Member, mesh: Mesh) -> DeviceChunk:
    """The same weights as one chunk, which stays on the devices."""
    job = _for_training(job)
    return map_on_devices(train_members, (job, visiting_order(job)), members, mesh)


def _for_training(job: Job) -> Job:
    """Without the hooks that training does not use, so that defenses that differ only in those share one program."""
    return job._replace(defense=job.defense._replace(harden=None, answers=None))


def _coded(job: Job) -> Coded | None:
    """The table with its categories as codes, if a kernel could look them up."""
    plain = job.defense.inputs is None and job.data.x.ndim == 2
    return coded_table(job.data.x) if plain and fits_lookups(job.recipe) else None


def stream_hardened(job: Job, members: Member, trained: Iterable[Params], mesh: Mesh) -> Iterator[tuple[Params, Any]]:
    """The models of ``trained`` as the defense leaves them, in chunks, each with the defense's info record or None."""
    if job.defense.harden is None:
        return ((params, None) for params in trained)
    size = hardening_size(mesh, count(members))
    chunks = zip(split(members, size), rechunk(trained, size), strict=True)
    return map_chunks(harden_members, job, chunks, size, mesh)


def stream_defended(job: Job, members: Member, size: int, mesh: Mesh) -> Iterator[tuple[Params, Any]]:
    return stream_hardened(job, members, stream_trained(job, members, size, mesh), mesh)
