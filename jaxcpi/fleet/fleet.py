"""Whole fleets: trained, hardened and streamed chunk by chunk."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Key

from jaxcpi.fleet.cpu.kernel import KERNEL_OPTIONS, fits_kernel, fits_lookups
from jaxcpi.fleet.cpu.lookups import Coded, code_rows
from jaxcpi.fleet.draw import Data, Pool
from jaxcpi.fleet.mesh import count, default_mesh, join, map_chunks, models_per_device, rechunk, split
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense, Recipe
from jaxcpi.fleet.train import Job, Member, harden_members, make_members, train_in_turn, train_members, visiting_order
from jaxcpi.models.mlp import Params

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
    """Train one model per rate, each on its own draw from ``pool``, and return them with a leading axis.

    Model ``i`` depends on the key, on ``i`` and on its rate. The mesh and the chunk size change it only by rounding.
    """
    job, members = Job(key, data, pool, recipe, defense), make_members(np.asarray(rates))
    mesh = mesh or default_mesh()
    size = chunk or chunk_size(job, mesh, count(members))
    return join(params for params, _ in stream_defended(job, members, size, mesh))


def chunk_size(job: Job, mesh: Mesh, models: int) -> int:
    """Models per chunk over the whole mesh."""
    row = jax.ShapeDtypeStruct((1, *job.data.x.shape[1:]), np.float32)
    _, shapes = jax.eval_shape(
        lambda key, x: job.recipe.model.init_with_output(key, x, capture_intermediates=True, mutable=True), job.key, row
    )
    weights, activations = (_floats(shapes.get(name)) for name in ("params", "intermediates"))
    # Weights, gradients and two moments; a batch's inputs, activations and errors; the lists of rows, or their copies.
    hot = 4 * (4 * weights + job.recipe.batch_size * (row.size + 2 * activations))
    cold = 4 * (6 + 3 * row.size * (job.defense.inputs is not None)) * (job.defense.source_rows or job.recipe.rows)
    best, each = models_per_device(mesh, hot, cold), -(-models // mesh.size)
    chunks = -(-each // best)
    # The last chunk is padded. Where that would waste much, all shrink, at the price of a program of their own.
    return mesh.size * (best if chunks * best < 1.05 * each else -(-each // chunks))


def _floats(shapes: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(shapes))


def stream_trained(job: Job, members: Member, size: int, mesh: Mesh) -> Iterator[Params]:
    """The members' weights before any hardening."""
    # What training does not use is left out, so that defenses that differ only there share one compiled program.
    job = job._replace(defense=job.defense._replace(harden=None, answers=None))
    order, chunks = visiting_order(job), split(members, size)
    # An update rule may hold any operation, and XLA ends the process on one that a kernel cannot hold.
    if mesh.local_devices[0].platform == "cpu" and job.defense.update is None:
        coded = _coded(job)
        if fits_kernel(job.recipe, math.prod(job.data.x.shape[1:]) if coded is None else len(coded.places)):
            return map_chunks(train_in_turn, (job, order, coded), chunks, size, mesh, KERNEL_OPTIONS)
    return map_chunks(train_members, (job, order), chunks, size, mesh)


def _coded(job: Job) -> Coded | None:
    """The table with its categories as codes, if a kernel could look them up."""
    plain = job.defense.inputs is None and job.data.x.ndim == 2
    return code_rows(np.asarray(job.data.x)) if plain and fits_lookups(job.recipe) else None


def stream_hardened(job: Job, members: Member, trained: Iterable[Params], mesh: Mesh) -> Iterator[tuple[Params, Any]]:
    """The models of ``trained`` as the defense leaves them, in chunks, each with the defense's info record or None."""
    if job.defense.harden is None:
        return ((params, None) for params in trained)
    size = mesh.size * min(models_per_device(mesh, _HARDENING_BYTES), -(-count(members) // mesh.size))
    chunks = zip(split(members, size), rechunk(trained, size), strict=True)
    return map_chunks(harden_members, job, chunks, size, mesh)


def stream_defended(job: Job, members: Member, size: int, mesh: Mesh) -> Iterator[tuple[Params, Any]]:
    return stream_hardened(job, members, stream_trained(job, members, size, mesh), mesh)
