"""Shadows that are approximated from a few trained references (D-S²HARE, Algorithm 1)."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int
from optax import tree

from jaxcpi.data.band import Band
from jaxcpi.errors import InputError
from jaxcpi.fleet.backend import backend_of
from jaxcpi.fleet.fleet import network_sizes
from jaxcpi.fleet.influence.perturb import OTHER_COLUMNS, Change, ColumnIndex, edit_cells, swap_rows
from jaxcpi.fleet.influence.solve import Status
from jaxcpi.fleet.influence.step import Rows, Solver, influence
from jaxcpi.fleet.mesh import count, map_chunks, map_in_batches, rechunk, select
from jaxcpi.fleet.recipe import Count
from jaxcpi.fleet.train import Job, Member, member_key, source_rows
from jaxcpi.models.mlp import Params

METHODS = ("brief", "swap", "paper")
_CPU_SIBLINGS_AT_ONCE = 4
_CPU_REFERENCES_PER_DEVICE = 2


@jax.tree_util.register_static
@dataclass(frozen=True, kw_only=True)
class Approximation:
    method: str = "brief"
    """``brief`` trains each model for a tenth of the steps. The other two take an influence step from a reference:
    ``paper`` after shuffling or mutating cells, and ``swap`` after replacing whole rows by real ones."""
    budget: int = 1000
    """The paper's δ: the most cells, or rows, that change."""
    curvature_rows: int = 256
    solver: Solver = field(default_factory=Solver)

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"The approximation must be one of {', '.join(METHODS)}, not {self.method!r}.")
        if self.budget < 1 or self.curvature_rows < 1:
            raise InputError("An approximation needs a budget and a number of curvature rows above 0.")


class Siblings(NamedTuple):
    """Approximated shadows, with a leading axis."""

    params: Params
    rates: Float[Array, "models 1"]
    reference: Int[Array, " models"]
    status: Int[Array, " models"]
    """A sibling whose solve failed is a copy of its reference, at the reference's rate."""


class Batching(NamedTuple):
    siblings: Count
    """Of each reference."""
    siblings_at_once: Count
    references_at_once: Count


def stream_siblings(
    job: Job,
    references: Member,
    trained: Iterable[Params],
    each: int,
    band: Band,
    approximation: Approximation,
    columns: ColumnIndex | None,
    mesh: Mesh,
) -> Iterator[Siblings]:
    """``each`` siblings of every reference, in the references' order."""
    if approximation.method == "brief":
        raise InputError("An influence step needs a perturbation: paper or swap.")
    if approximation.method == "paper" and columns is None:
        raise InputError("The paper's perturbations edit the secret's column, so it must be an input. Use swap.")
    size, batching = _batching(job, count(references), each, approximation, mesh)
    planned = [_plan(job, member, each, band, approximation) for member in _each_of(references)]
    changes = jax.tree.map(lambda *leaves: np.stack(leaves), *planned)

    def chunks() -> Iterator[tuple[Member, Params, Change]]:
        for number, params in enumerate(rechunk(trained, size)):
            part = slice(number * size, (number + 1) * size)
            yield select(references, part), params, select(changes, part)

    shared = (job, approximation, columns, batching)
    for siblings in map_chunks(approximate_members, shared, chunks(), size, mesh):
        yield jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), siblings)


def _batching(job: Job, references: int, each: int, approximation: Approximation, mesh: Mesh) -> tuple[int, Batching]:
    """How many references a chunk has, and how a device goes through its share."""

    def solve_bytes() -> int:
        rows = approximation.curvature_rows + 2 * min(approximation.budget, job.recipe.rows)
        x = jax.ShapeDtypeStruct((rows, *job.data.x.shape[1:]), np.float32)
        weights, activations = network_sizes(job.recipe.model, x)
        return 4 * (8 * weights + x.size + 3 * activations)

    backend = backend_of(mesh)
    siblings = min(each, backend.batch_size(_CPU_SIBLINGS_AT_ONCE, each * mesh.size, solve_bytes))
    at_once = backend.batch_size(1, references, lambda: each * solve_bytes())
    per_device = backend.batch_size(_CPU_REFERENCES_PER_DEVICE, references, lambda: each * solve_bytes())
    return mesh.size * per_device, Batching(Count(each), Count(siblings), Count(at_once))


def failures(status: Int[np.ndarray, " models"]) -> dict[str, int]:
    """How many solves failed, by cause."""
    return {cause.name.lower(): int((status == cause).sum()) for cause in Status if cause != Status.SOLVED}


def _each_of(members: Member) -> Iterator[Member]:
    return (select(members, index) for index in range(count(members)))


def _plan(job: Job, reference: Member, each: int, band: Band, approximation: Approximation) -> Change:
    """Pick each sibling's operation, and a rate in the band that the budget can reach."""
    seed = [*np.asarray(jax.random.key_data(job.key)).tolist(), int(reference.number)]
    shuffle, wide, reach, target = np.random.default_rng(seed).random((each, 4)).T
    paper, rows, rate = approximation.method == "paper", job.recipe.rows, float(reference.rates[0])
    shuffle, wide = paper & (shuffle < 0.5), paper & (wide < 0.5)
    most = min(approximation.budget, rows) // np.where(wide, OTHER_COLUMNS + 1, 1)
    if band.worlds:
        moved = np.round((band.sample(target) - rate) * rows)
        moved = np.where(np.abs(moved) <= most, moved, 0)
    else:
        low, high = np.maximum(-most, (band.low - rate) * rows), np.minimum(most, (band.high - rate) * rows)
        moved = np.trunc(low + reach * (high - low))
    return Change(np.where(shuffle, 0, moved).astype(np.int32), shuffle, wide)  # type: ignore[arg-type]


def approximate_members(
    shared: tuple[Job, Approximation, ColumnIndex | None, Batching], chunk: tuple[Member, Params, Change]
) -> Siblings:
    """A device's share of the references, each with all its siblings."""
    job, approximation, columns, batching = shared
    data, budget = job.data, min(approximation.budget, job.recipe.rows)

    def family(reference: tuple[Member, Params, Change]) -> Siblings:
        member, params, changes = reference
        draw = source_rows(job, member)
        spaced = draw.index[:: max(1, job.recipe.rows // approximation.curvature_rows)]
        sample = Rows(data.x[spaced], data.y[spaced])

        def sibling(turn: tuple[Array, Change]) -> Siblings:
            number, change = turn
            key = jax.random.fold_in(jax.random.fold_in(member_key(job, member), 7), number)
            if approximation.method == "paper":
                assert columns is not None
                old, new = edit_cells(key, data, job.pool, draw, change, budget, columns)
            else:
                old, new = swap_rows(key, data, job.pool, draw, change, budget)
            step, info = influence(params, sample, old, new, job.recipe, approximation.solver)
            solved = info.status == Status.SOLVED
            rates = member.rates + solved * change.moved / job.recipe.rows
            return Siblings(tree.where(solved, tree.add(params, step), params), rates, member.number, info.status)

        return jax.lax.map(sibling, (jnp.arange(batching.siblings), changes), batch_size=batching.siblings_at_once)

    return map_in_batches(family, chunk, batching.references_at_once)
