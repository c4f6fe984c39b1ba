"""Fleets of convex models: fitted in full, or stepped from the nearest reference to a wholly fresh draw of rows."""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxcpi.fleet.backend import QUICK_TO_COMPILE, backend_of
from jaxcpi.fleet.cpu.continuous_batching import Queue, continuous_batch
from jaxcpi.fleet.cpu.kernel import KERNEL_OPTIONS
from jaxcpi.fleet.cpu.logistic_kernel import BLOCK, MODELS, CodedTable, sweep, table_for_sweep
from jaxcpi.fleet.cpu.lookups import take_rows
from jaxcpi.fleet.cpu.newton import newton
from jaxcpi.fleet.gradients import is_quantity
from jaxcpi.fleet.influence.convex import (
    MOST_INFLUENCE_STEPS,
    Descent,
    InfluenceState,
    Inverse,
    WeightedRows,
    descend,
    fit,
    hessian_shape,
    influence_init,
    influence_step,
    influence_update,
    penalty_gradient,
)
from jaxcpi.fleet.mesh import alone, compiling, count, join, map_chunks, select, split
from jaxcpi.fleet.recipe import Count
from jaxcpi.fleet.train import Job, Member, defended_rows, training_rows

_MOST_CG_STEPS = 300
# Rows times squared inputs, over all references. The host gets through these in about the time that compiling takes.
_MOST_HOST_WORK = 1 << 30
# Models that share a table pass over it in one matrix product, which is about so much faster a row.
_GAIN_OF_SHARING = 8
# On a CPU: the bytes of the models in one product, and the models in a chunk of a small fleet and of a large one.
_WORKING_BYTES, _FEW, _MANY = 256 << 20, 64, 512


class ConvexJob(NamedTuple):
    """What all models of a convex fleet have in common."""

    job: Job
    outputs: Count
    rows: Count
    """Of each model."""
    x: Float[Array, "pool inputs"] | None = None
    """The pool's rows, if the models count these. Otherwise each copies its own."""
    labels: Float[Array, "outputs pool"] | None = None
    """Their labels, unless the defense may change them."""
    places: Int[Array, " rows"] | None = None
    """Where each of the table's rows is in ``x``. Those that are not lie past its end."""

    @property
    def quantity(self) -> bool:
        return is_quantity(self.job.data.y)

    def whole(self, own: WeightedRows) -> WeightedRows:
        """A model's own arrays, with those that it shares."""
        return WeightedRows(
            *(mine if ours is None else ours for mine, ours in zip(own, (self.x, None, self.labels), strict=True))
        )


class References(NamedTuple):
    weights: Float[Array, "references outputs inputs"]
    inverse: Float[Array, "references blocks side side"]


class InfluenceJob(NamedTuple):
    fitting: ConvexJob
    references: References
    tolerance: Float[Array, ""] | np.float32
    at_once: Count | None
    """The slots of continuous batching. With None, all of a device's models step together, as suits an accelerator."""
    table: CodedTable | None = None
    """The pool, if a kernel is to sweep over it."""


def stream_fitted(job: Job, members: Member, outputs: int, mesh: Mesh) -> Iterator[tuple[Descent, Inverse]]:
    """The members, each trained from zero, with their inverse Hessians."""
    fitting = convex_job(job, outputs, 1)
    backend, working = backend_of(mesh), _bytes(fitting, 6 * outputs + 2 * _inputs(job))
    size = mesh.size * backend.batch_size(backend.models_per_device(working), count(members), lambda: working)
    return map_chunks(fit_members, fitting, split(members, size), size, mesh, QUICK_TO_COMPILE)


def fit_references(job: Job, members: Member, outputs: int, mesh: Mesh) -> tuple[Descent, Inverse]:
    """A few members, trained from zero, with their inverse Hessians. Small ones are fitted with NumPy."""
    work = count(members) * training_rows(job) * _inputs(job) ** 2
    if outputs == 1 and not is_quantity(job.data.y) and work <= _MOST_HOST_WORK:
        x, draws = np.asarray(job.data.x), (rows_of(job, select(members, place)) for place in range(count(members)))
        fits = [newton(_with_ones(x[index]), labels) for index, labels in draws]  # type: ignore[arg-type]
        if all(fit is not None for fit in fits):
            return jax.tree.map(lambda *leaves: np.stack(leaves), *fits)  # type: ignore[no-any-return]
    return join(stream_fitted(job, members, outputs, mesh))  # type: ignore[no-any-return]


def rows_of(job: Job, member: Member) -> tuple[np.ndarray, np.ndarray]:
    """One member's rows and labels, on the host."""
    index, labels = alone(defended_rows)(job, member)
    return np.asarray(index), np.asarray(labels)


class Stepper:
    """Takes each member to its optimum by influence steps from a reference."""

    def __init__(self, job: Job, members: Member, outputs: int, tolerance: float, mesh: Mesh) -> None:
        fitting = convex_job(job, outputs, _GAIN_OF_SHARING)
        working = _bytes(fitting, 6 * outputs + _inputs(job) * (fitting.x is None))
        blocks, side = hessian_shape(outputs, _inputs(job))
        backend, table = backend_of(mesh), None
        at_once = each = backend.batch_size(backend.models_per_device(working), count(members), lambda: working)
        if backend.cpu_paths and fitting.x is not None:
            at_once = each = int(np.clip(_WORKING_BYTES // working, 1, MODELS))
            if blocks == 1:
                # Small fleets, such as an audit's, all get one size, and share a compiled program.
                each, table = _MANY if count(members) > _MANY * mesh.size else _FEW, _table(fitting)
        at_once, self._options = (at_once, ()) if table is None else (MODELS, KERNEL_OPTIONS)
        slots = Count(at_once) if backend.cpu_paths else None
        self._stepping = lambda references: InfluenceJob(fitting, references, np.float32(tolerance), slots, table)
        self._members, self._size, self._mesh = members, mesh.size * each, mesh
        self._shapes = (outputs, _inputs(job)), (blocks, side, side)

    def compiling(self, references: int) -> AbstractContextManager[None]:
        """A context that compiles the steps in the background, while the caller fits this many references."""
        blank = References(*(np.empty((references, *shape), np.float32) for shape in self._shapes))  # type: ignore[arg-type]
        chunk = self._members, np.empty(0, np.int32)
        return compiling(step_members, self._stepping(blank), chunk, self._size, self._mesh, self._options)

    def stream(self, references: References, nearest: np.ndarray) -> Iterator[Descent]:
        """Each model from the reference at its place in ``nearest``."""
        chunks = split((self._members, nearest), self._size)
        return map_chunks(step_members, self._stepping(references), chunks, self._size, self._mesh, self._options)


def _table(fitting: ConvexJob) -> CodedTable | None:
    two_classes = fitting.outputs == 1 and not fitting.quantity
    if not two_classes or fitting.labels is None or MODELS * _bytes(fitting, 1) > _WORKING_BYTES:
        return None
    return table_for_sweep(np.asarray(fitting.x), np.asarray(fitting.labels)[0])


def fit_members(fitting: ConvexJob, members: Member) -> tuple[Descent, Inverse]:
    def one(member: Member) -> tuple[Descent, Inverse]:
        own, usable = _drawn(fitting, member)
        found, inverse = fit(fitting.whole(own), fitting.quantity)
        return found._replace(distance=jnp.where(usable, found.distance, jnp.inf)), inverse

    return jax.vmap(one)(members)


def step_members(stepping: InfluenceJob, chunk: tuple[Member, Int[Array, " models"]]) -> Descent:
    """By influence steps where the whole Hessian is factored, and else by conjugate gradients."""
    (fitting, references, *_), (members, nearest) = stepping, chunk
    if references.inverse.shape[1] == 1:
        return _by_influence(stepping, members, nearest)

    def by_cg(own: WeightedRows, start: References, steps: Array) -> Descent:
        return descend(fitting.whole(own), *start, fitting.quantity, steps)

    draw = partial(_drawn, fitting)
    owns, usable = jax.vmap(draw)(members) if stepping.at_once is None else jax.lax.map(draw, members)
    found = jax.vmap(by_cg)(owns, select(references, nearest), usable * _MOST_CG_STEPS)
    return found._replace(distance=jnp.where(usable, found.distance, jnp.inf))


def _by_influence(stepping: InfluenceJob, members: Member, nearest: Int[Array, " models"]) -> Descent:
    fitting, references, tolerance, at_once, table = stepping

    def arrive(place: Array) -> tuple[InfluenceState, WeightedRows, Array]:
        return influence_init(*select(references, nearest[place])), *_drawn(fitting, select(members, place))

    def step(states: InfluenceState, owns: WeightedRows) -> InfluenceState:
        if table is None:
            return jax.vmap(lambda old, own: influence_step(old, fitting.whole(own), fitting.quantity))(states, owns)
        weights = states.result.weights
        gradients = sweep(table, owns.counts, weights[:, 0])[:, None] + penalty_gradient(weights)
        return jax.vmap(influence_update)(states, gradients)

    def converge(place: Array) -> Descent:
        start, own, usable = arrive(place)
        end = jax.lax.while_loop(
            lambda state: usable & (state.at.distance > tolerance) & (state.at.steps < MOST_INFLUENCE_STEPS),
            lambda state: influence_step(state, fitting.whole(own), fitting.quantity),
            start,
        )
        return end.result  # type: ignore[no-any-return]

    if at_once is None:
        return jax.vmap(converge)(jnp.arange(len(nearest)))
    # A short chunk is padded with its last member.
    queue = Queue(arrive, len(nearest), 1 + (members.number != members.number[-1]).sum())
    return continuous_batch(queue, step, tolerance, at_once, axis=0 if table is None else 1)


def _drawn(fitting: ConvexJob, member: Member) -> tuple[WeightedRows, Bool[Array, ""]]:
    """What a member does not share, and whether it has an optimum here.

    That needs every class, and no row from outside the pool, which a user's own defense might pick.
    """
    job, outputs, rows, x, labels, places = fitting
    draw, inside = defended_rows(job, member), jnp.bool_(True)
    if x is None or places is None:
        own = WeightedRows(
            _with_ones(job.data.x[draw.index]), jnp.ones(rows, np.float32), _spread(draw.labels, outputs)
        )
    else:
        index = take_rows(places, draw.index)
        counts, means = jnp.zeros(len(x), x.dtype).at[index].add(1, mode="drop"), None
        if labels is None:
            means = jnp.zeros((outputs, len(x)), x.dtype).at[:, index].add(_spread(draw.labels, outputs), mode="drop")
            means /= jnp.maximum(counts, 1)
        own, inside = WeightedRows(None, counts, means), index.max() < len(x)  # type: ignore[arg-type]
    classes = _spread(draw.labels, outputs).sum(axis=1)
    return own, inside & (fitting.quantity | ((classes > 0) & (classes < rows)).all())


def _spread(labels: Array, outputs: int) -> Float[Array, "outputs rows"]:
    return (labels[None] if outputs == 1 else labels == np.arange(outputs)[:, None]).astype(np.float32)


def _with_ones(x: Array) -> Float[Array, "rows inputs"]:
    flat, library = x.reshape(len(x), -1), x.__array_namespace__()
    return library.pad(flat, ((0, 0), (0, 1)), constant_values=1)  # type: ignore[no-any-return]


def convex_job(job: Job, outputs: int, gain: int) -> ConvexJob:
    """Models share the pool's table unless it has over ``gain`` times their own rows."""
    job = job._replace(defense=job.defense._replace(harden=None, answers=None))
    fitting = ConvexJob(job, Count(outputs), Count(training_rows(job)))
    pool, members = int(np.asarray(job.pool.sizes).sum()), np.asarray(job.pool.members)
    if pool > gain * fitting.rows:
        return fitting
    # Rounded up, so that an audit's pools share their compiled programs.
    unit = max(len(members) // 16, 1)
    length = -(-min(-(-pool // unit) * unit, len(members)) // BLOCK) * BLOCK
    x, y = (np.asarray(each)[np.resize(members, length)] for each in job.data[:2])
    places = np.full(len(members), len(x), np.int32)
    places[members[:pool]] = np.arange(pool)
    labels = _spread(y, outputs) if job.defense.rows is None and job.given is None else None  # type: ignore[arg-type]
    return fitting._replace(x=_with_ones(x), labels=labels, places=places)  # type: ignore[arg-type]


def _inputs(job: Job) -> int:
    return job.data.x.size // len(job.data.x) + 1


def _bytes(fitting: ConvexJob, per_row: int) -> int:
    """The memory of one model: ``per_row`` numbers for each row that it passes over, and its Hessian."""
    blocks, side = hessian_shape(fitting.outputs, _inputs(fitting.job))
    return 4 * (per_row * (fitting.rows if fitting.x is None else len(fitting.x)) + 2 * blocks * side**2)
