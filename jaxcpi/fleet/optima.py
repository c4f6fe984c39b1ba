"""Fleets of convex models: fitted in full, or stepped from the nearest reference to a wholly fresh draw of rows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int

from jaxcpi.fleet.convex import (
    Counted,
    Descent,
    InfluenceState,
    Inverse,
    descend,
    fit,
    hessian_shape,
    influence_init,
    influence_step,
)
from jaxcpi.fleet.gradients import is_quantity
from jaxcpi.fleet.lookups import take_rows
from jaxcpi.fleet.mesh import QUICK_TO_COMPILE, count, map_chunks, models_per_device, select, split
from jaxcpi.fleet.recipe import Count
from jaxcpi.fleet.train import Job, Member, defended_rows, training_rows

_MOST_INFLUENCE_STEPS, _MOST_CG_STEPS = 50, 300
# Models that share a table pass over it in one matrix product, which is about so much faster a row.
_GAIN_OF_SHARING = 8
# On a CPU: the models in one product, and the most in a chunk. Those that wait take the places of those that finish.
_AT_ONCE, _MOST_MODELS, _CHUNK_BYTES = 32, 256, 128 << 20


class Fitting(NamedTuple):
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

    def whole(self, own: Counted) -> Counted:
        """A model's own arrays, with those that it shares."""
        return Counted(
            *(mine if ours is None else ours for mine, ours in zip(own, (self.x, None, self.labels), strict=True))
        )


class References(NamedTuple):
    weights: Float[Array, "references outputs inputs"]
    inverse: Float[Array, "references blocks side side"]


class Stepping(NamedTuple):
    fitting: Fitting
    references: References
    tolerance: Float[Array, ""] | np.float32
    at_once: Count


def stream_fitted(job: Job, members: Member, outputs: int, mesh: Mesh) -> Iterator[tuple[Descent, Inverse]]:
    """The members, each trained from zero, with their inverse Hessians."""
    fitting = fitting_of(job, outputs, 1)
    size = mesh.size * models_per_device(mesh, _bytes(fitting, 6 * outputs + 2 * _inputs(job)))
    return map_chunks(fit_members, fitting, split(members, size), size, mesh, QUICK_TO_COMPILE)


def stream_stepped(
    job: Job, members: Member, references: References, nearest: np.ndarray, tolerance: float, mesh: Mesh
) -> Iterator[Descent]:
    """The same models, each reached from the reference at its place in ``nearest``."""
    fitting = fitting_of(job, outputs := references.weights.shape[1], _GAIN_OF_SHARING)
    working = _bytes(fitting, 6 * outputs + _inputs(job) * (fitting.x is None))
    at_once = each = models_per_device(mesh, working)
    if mesh.local_devices[0].platform == "cpu" and fitting.x is not None:
        at_once = each = int(np.clip(2 * _CHUNK_BYTES // working, 1, _AT_ONCE))
        if references.inverse.shape[1] == 1:
            most = min(_CHUNK_BYTES // _bytes(fitting, 1 + outputs * (fitting.labels is None)), _MOST_MODELS)
            # Small fleets, such as an audit's, all get one size, and share a compiled program.
            each = max(most if count(members) > 2 * most * mesh.size else most // 4, at_once)
    shared, size = Stepping(fitting, references, np.float32(tolerance), Count(at_once)), mesh.size * each
    return map_chunks(step_members, shared, split((members, nearest), size), size, mesh)


def fit_members(fitting: Fitting, members: Member) -> tuple[Descent, Inverse]:
    def one(member: Member) -> tuple[Descent, Inverse]:
        own, usable = _drawn(fitting, member)
        found, inverse = fit(fitting.whole(own), fitting.quantity)
        return found._replace(distance=jnp.where(usable, found.distance, jnp.inf)), inverse

    return jax.vmap(one)(members)


def step_members(stepping: Stepping, chunk: tuple[Member, Int[Array, " models"]]) -> Descent:
    """By influence steps where the whole Hessian is factored, and else by conjugate gradients."""
    (fitting, references, tolerance, at_once), (members, nearest) = stepping, chunk
    owns, usable = jax.lax.map(lambda member: _drawn(fitting, member), members)
    starts = select(references, nearest)

    def by_cg(own: Counted, start: References, steps: Array) -> Descent:
        return descend(fitting.whole(own), *start, fitting.quantity, steps)

    def step(state: InfluenceState, own: Counted) -> InfluenceState:
        return influence_step(state, fitting.whole(own), fitting.quantity)

    def unfinished(states: InfluenceState) -> Bool[Array, " models"]:
        return usable & (states.at.distance > tolerance) & (states.at.steps < _MOST_INFLUENCE_STEPS)

    if references.inverse.shape[1] > 1:
        found = jax.vmap(by_cg)(owns, starts, usable * _MOST_CG_STEPS)
    else:
        found = _in_turns(step, unfinished, jax.vmap(influence_init)(*starts), owns, at_once).result
    return found._replace(distance=jnp.where(usable, found.distance, jnp.inf))


def _in_turns(
    step: Callable[[InfluenceState, Counted], InfluenceState],
    unfinished: Callable[[InfluenceState], Array],
    states: InfluenceState,
    owns: Counted,
    at_once: int,
) -> InfluenceState:
    """A loop under ``vmap`` would make all models take as many steps as the slowest, which is three times the mean."""

    def turn(states: InfluenceState) -> InfluenceState:
        wanted = unfinished(states)
        if at_once == len(wanted):
            busy, new = jnp.arange(at_once), jax.vmap(step)(states, owns)
        else:
            busy = jax.lax.top_k(wanted.astype(np.float32), at_once)[1]
            new = jax.vmap(step)(*select((states, owns), busy))
        # A finished model stays as it is, so that none depends on its neighbors.
        places = jnp.where(wanted[busy], busy, len(wanted))
        return jax.tree.map(lambda old, own: old.at[places].set(own, mode="drop"), states, new)  # type: ignore[no-any-return]

    return jax.lax.while_loop(lambda states: unfinished(states).any(), turn, states)


def _drawn(fitting: Fitting, member: Member) -> tuple[Counted, Bool[Array, ""]]:
    """What a member does not share, and whether it has an optimum here.

    That needs every class, and no row from outside the pool, which a user's own defense might pick.
    """
    job, outputs, rows, x, labels, places = fitting
    draw = defended_rows(job, member)
    if x is None or places is None:
        own = Counted(_with_ones(job.data.x[draw.index]), jnp.ones(rows, np.float32), _spread(draw.labels, outputs))
    else:
        index = take_rows(places, draw.index)
        counts, means = jnp.zeros(len(x), x.dtype).at[index].add(1, mode="drop"), None
        if labels is None:
            means = jnp.zeros((outputs, len(x)), x.dtype).at[:, index].add(_spread(draw.labels, outputs), mode="drop")
            means /= jnp.maximum(counts, 1)
        own = Counted(None, counts, means)  # type: ignore[arg-type]
    classes = jnp.matmul(fitting.whole(own).labels, own.counts, precision="highest")
    complete = fitting.quantity | ((classes > 0.5) & (classes < rows - 0.5)).all()
    return own, complete & (own.counts.sum() == rows)


def _spread(labels: Array, outputs: int) -> Float[Array, "outputs rows"]:
    return (labels[None] if outputs == 1 else labels == np.arange(outputs)[:, None]).astype(np.float32)


def _with_ones(x: Array) -> Float[Array, "rows inputs"]:
    flat, library = x.reshape(len(x), -1), x.__array_namespace__()
    return library.pad(flat, ((0, 0), (0, 1)), constant_values=1)  # type: ignore[no-any-return]


def fitting_of(job: Job, outputs: int, gain: int) -> Fitting:
    """Models share the pool's table unless it has over ``gain`` times their own rows."""
    job = job._replace(defense=job.defense._replace(harden=None, answers=None))
    fitting = Fitting(job, Count(outputs), Count(training_rows(job)))
    pool, members = int(np.asarray(job.pool.sizes).sum()), np.asarray(job.pool.members)
    if pool > gain * fitting.rows:
        return fitting
    # Rounded up, so that an audit's pools share their compiled programs.
    unit = max(len(members) // 16, 1)
    x, y = (np.asarray(each)[members[: -(-pool // unit) * unit]] for each in job.data[:2])
    places = np.full(len(members), len(x), np.int32)
    places[members[:pool]] = np.arange(pool)
    labels = _spread(y, outputs) if job.defense.rows is None else None  # type: ignore[arg-type]
    return fitting._replace(x=_with_ones(x), labels=labels, places=places)  # type: ignore[arg-type]


def _inputs(job: Job) -> int:
    return job.data.x.size // len(job.data.x) + 1


def _bytes(fitting: Fitting, per_row: int) -> int:
    """Of one model with so many numbers for each row that it passes over, and with its Hessian."""
    blocks, side = hessian_shape(fitting.outputs, _inputs(fitting.job))
    return 4 * (per_row * (fitting.rows if fitting.x is None else len(fitting.x)) + 2 * blocks * side**2)
