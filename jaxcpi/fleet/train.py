"""Training one model, and a device's share of a chunk."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key
from optax import tree

from jaxcpi.fleet.adam import AdamState, adam_init, adam_step
from jaxcpi.fleet.backend import by_platform
from jaxcpi.fleet.cpu.kernel import in_kernel
from jaxcpi.fleet.cpu.lookups import Coded, take_rows
from jaxcpi.fleet.draw import Data, Draw, Pool, draw_rows
from jaxcpi.fleet.gradients import choose_learner
from jaxcpi.fleet.optax_loop import descend_with_optax
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense, Recipe
from jaxcpi.models.adapted import Adapted
from jaxcpi.models.mlp import Params, init_params


class Member(NamedTuple):
    """What sets one model of a fleet apart. With a leading axis, it is the fleet's plan."""

    number: Int[Array, ""]
    """Seeds the initialization, the order of rows and the defense's noise."""
    draw: Int[Array, ""]
    """Seeds the choice of rows. Twins share it."""
    rates: Float[Array, " secrets"]
    fleet: Int[Array, ""] | None = None
    """Which of a merged job's fleets it belongs to."""


class StepBudget(NamedTuple):
    """Shortens training: fewer steps, on fewer rows, at a higher learning rate.

    These are values rather than shapes, so all budgets share one compiled program.
    """

    steps: Int[Array, ""] | np.int32
    factor: Float[Array, ""] | np.float32
    """Multiplies the learning rate."""
    rows: Int[Array, ""] | np.int32
    """How many of its rows a model visits."""


class Job(NamedTuple):
    """What all models of a fleet have in common."""

    key: Key[Array, ""]
    data: Data
    pool: Pool
    recipe: Recipe
    defense: Defense = NO_DEFENSE
    pace: StepBudget | None = None
    merged: tuple[Key[Array, " fleets"], Pool] | None = None
    """For several fleets that train as one: their keys and pools, stacked. See ``merge_jobs``."""
    given: Draw | None = None
    """Training sets that were chosen beforehand, stacked by ``Member.draw``. No rows are then drawn from the pool."""


@dataclass(frozen=True, eq=False)
class _FleetRow:
    """``stacked[fleet]``, indexed lazily. Under ``vmap``, the row itself would be copied for every model."""

    stacked: Array
    fleet: Int[Array, ""]

    def __len__(self) -> int:
        return self.stacked.shape[1]

    def __getitem__(self, index: Any) -> Array:
        return self.stacked[self.fleet, index]


def can_merge(jobs: Sequence[Job]) -> bool:
    """Whether the jobs share their table, recipe and defense, and draw their rows from pools of one shape."""
    first, shapes = jobs[0], [jax.tree.map(np.shape, job.pool) for job in jobs]
    alike = (job.data is first.data and job.defense is first.defense and job.recipe == first.recipe for job in jobs)
    drawn = all(job.given is None for job in jobs)
    return drawn and all(alike) and all(shape == shapes[0] for shape in shapes)


def merge_jobs(jobs: Sequence[Job], members: Sequence[Member]) -> tuple[Job, list[Member]]:
    """One job that trains the same models as ``jobs`` do, and each fleet's members in it. See ``can_merge``."""
    if len(jobs) == 1:
        return jobs[0], list(members)
    keys = np.stack([jax.random.key_data(job.key) for job in jobs])
    pools = jax.tree.map(lambda *leaves: np.stack(leaves), *(job.pool for job in jobs))
    merged = jobs[0]._replace(
        merged=(jax.random.wrap_key_data(jnp.asarray(keys), impl=jax.random.key_impl(jobs[0].key)), pools)
    )
    return merged, [own._replace(fleet=np.full_like(own.number, place)) for place, own in enumerate(members)]  # type: ignore[arg-type]


def _own_job(job: Job, member: Member) -> Job:
    """The job of the member's own fleet."""
    if job.merged is None or member.fleet is None:
        return job
    keys, pools = job.merged
    return job._replace(key=keys[member.fleet], pool=_own_pool(job.pool, pools, member.fleet), merged=None)


def _own_pool(first: Pool, stacked: Pool, fleet: Int[Array, ""]) -> Pool:
    """One of the stacked pools, without a copy of any array that is as long as the table."""
    pool = jax.tree.map(lambda leaf: leaf[fleet], stacked._replace(members=None, customers=None))  # type: ignore[arg-type]
    pool = pool._replace(members=_FleetRow(stacked.members, fleet))
    if first.customers is None or stacked.customers is None:
        return pool  # type: ignore[no-any-return]
    # Which rows each customer has is the same in every pool.
    return pool._replace(customers=(_own_pool(first.customers[0], stacked.customers[0], fleet), first.customers[1]))  # type: ignore[no-any-return]


def make_members(rates: np.ndarray, twins: bool = False) -> Member:
    """One member per rate (or per row of rates, for several secrets), or with ``twins`` two on the same rows."""
    draws = np.repeat(np.arange(len(rates), dtype=np.int32), 2 if twins else 1)
    table = np.asarray(rates, np.float32).reshape(len(rates), -1)
    return Member(np.arange(len(draws), dtype=np.int32), draws, table[draws])  # type: ignore[arg-type]


def visiting_order(job: Job) -> Int[Array, "steps batch"]:
    """The positions in a training set that each step reads: a new permutation each epoch, shared by the fleet.

    For a merged job, the fleets' orders are stacked.
    """
    rows, visited = training_rows(job), None if job.pace is None else int(job.pace.rows)
    if job.merged is None:
        return batches(job.key, rows, job.recipe, visited)
    seeds = np.asarray(jax.random.key_data(job.merged[0]))
    return np.stack([_shuffled_on_host(rows, job.recipe, visited, seed) for seed in seeds])  # type: ignore[return-value]


def training_rows(job: Job) -> int:
    """How many rows each model trains on."""
    if job.defense.rows is None:
        return job.defense.source_rows or job.recipe.rows
    rates = np.zeros(job.pool.secrets, np.float32)
    return len(jax.eval_shape(member_rows, job, Member(np.int32(0), np.int32(0), rates)).index)  # type: ignore[arg-type]


def generator_of(key: Key[Array, ""]) -> np.random.Generator:
    """A NumPy generator that the key seeds, for work on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def batches(key: Key[Array, ""], rows: int, recipe: Recipe, visited: int | None = None) -> Int[Array, "steps batch"]:
    """Cut one permutation per epoch into batches. An epoch's last rows share a batch with the next one's first.

    With ``visited``, as many batches go over only that many rows, in more epochs.
    """
    seed, on_host = jax.random.key_data(key), partial(_shuffled_on_host, rows, recipe, visited)
    if not isinstance(seed, jax.core.Tracer):
        return jax.device_put(on_host(seed))  # type: ignore[no-any-return]

    def on_device(key: Key[Array, ""]) -> Array:
        epoch = visited or rows
        keys = jax.random.split(key, -(-rows * recipe.epochs // epoch))
        return _cut(jax.vmap(lambda own: jax.random.permutation(own, epoch))(keys).ravel(), rows, recipe)  # type: ignore[no-any-return]

    def by_callback(key: Key[Array, ""]) -> Array:
        shape = jax.eval_shape(on_device, key)
        return jax.pure_callback(on_host, shape, jax.random.key_data(key), vmap_method="sequential")  # type: ignore[no-any-return]

    # A CPU asks NumPy even from a compiled program, so that jit changes no model. An accelerator must not wait for it.
    return by_platform(key, cpu=by_callback, other=on_device)  # type: ignore[no-any-return]


def _shuffled_on_host(rows: int, recipe: Recipe, visited: int | None, seed: Any) -> np.ndarray:
    # NumPy shuffles in linear time, where XLA sorts.
    generator, epoch = np.random.default_rng(np.asarray(seed)), visited or rows
    epochs = [generator.permutation(epoch) for _ in range(0, rows * recipe.epochs, epoch)]
    return _cut(np.concatenate(epochs), rows, recipe)  # type: ignore[no-any-return]


def _cut(order: Any, rows: int, recipe: Recipe) -> Any:
    size = min(recipe.batch_size, rows)
    return order[: rows * recipe.epochs // size * size].reshape(-1, size).astype(np.int32)


# Each derivation of a key is a loop for XLA to compile, so the undefended path makes as few as it can.
_ROWS, _INPUTS, _UPDATE, _HARDEN = range(4)


def member_key(job: Job, member: Member) -> Key[Array, ""]:
    return jax.random.fold_in(job.key, 2 * member.number)


def _draw_key(job: Job, member: Member) -> Key[Array, ""]:
    return jax.random.fold_in(job.key, 2 * member.draw + 1)


def source_rows(job: Job, member: Member) -> Draw:
    """The rows that the member's owner has, sorted by cell."""
    if job.given is not None:
        return Draw(job.given.index[member.draw], job.given.labels[member.draw])
    rows = job.defense.source_rows or job.recipe.rows
    return draw_rows(_draw_key(job, member), job.data, job.pool, member.rates, rows)


def defended_rows(job: Job, member: Member) -> Draw:
    """The member's training set, after the defense has selected or relabeled rows."""
    draw = source_rows(job, member)
    if job.defense.rows is None:
        return draw
    return job.defense.rows(jax.random.fold_in(_draw_key(job, member), _ROWS), draw, job.data)  # type: ignore[no-any-return]


def member_rows(job: Job, member: Member) -> Draw:
    """The member's training set, shuffled in its own way."""
    return _mix(member_key(job, member), defended_rows(job, member))


def _mix(key: Key[Array, ""], draw: Draw) -> Draw:
    """Two random rotations around a fixed shuffle: enough that no two models meet their groups in step, and no sort."""
    rows = len(draw.index)
    first, second = (jax.random.key_data(key)[-2:] % rows).astype(jnp.int32)
    shuffle = jnp.asarray(np.random.default_rng(0).permutation(rows), jnp.int32)
    place = (shuffle[(jnp.arange(rows) + first) % rows] + second) % rows
    return Draw(draw.index[place], draw.labels[place])


def train_model(
    key: Key[Array, ""],
    data: Data,
    draw: Draw,
    order: Int[Array, "steps batch"],
    recipe: Recipe,
    defense: Defense = NO_DEFENSE,
    pace: StepBudget | None = None,
    kernel: bool = False,
    coded: Coded | None = None,
) -> Params:
    """Initialize one model and train it on ``draw``, one Adam step per row of ``order``.

    ``kernel`` and ``coded``, which is ``data.x`` in another form, change only how fast that goes.
    """
    x = data.x
    if defense.inputs is not None:
        x = defense.inputs(jax.random.fold_in(key, _INPUTS), draw, data)
        draw = Draw(jnp.arange(len(draw.index)), draw.labels)
    start_key = key if recipe.start is None else jax.random.key(recipe.start)
    if recipe.optimizer is not None or isinstance(recipe.model, Adapted):
        params = init_params(start_key, recipe.model, x)
        return descend_with_optax(jax.random.fold_in(key, _UPDATE), params, x, draw, order, recipe, defense, pace)
    own = None if coded is None else coded.take(draw.index)
    learner, update_key = choose_learner(recipe.model), jax.random.fold_in(key, _UPDATE)
    steps, factor = (len(order), 1) if pace is None else (pace.steps, pace.factor)

    def step(number: Array, state: AdamState) -> AdamState:
        places = order[number]

        def gradient(clip: Any = None) -> Any:
            batch = take_rows(x, take_rows(draw.index, places)) if own is None else own.take(places)
            return learner.gradient(state.weights, batch, take_rows(draw.labels, places), clip)

        grads = (
            gradient() if defense.update is None else defense.update(jax.random.fold_in(update_key, number), gradient)
        )
        if recipe.l2:
            grads = tree.add_scale(grads, recipe.l2, state.weights)
        return adam_step(state, grads, number, factor * recipe.learning_rate)

    def descend() -> Any:
        return jax.lax.fori_loop(0, steps, step, adam_init(start)).weights

    start = learner.enter(init_params(start_key, recipe.model, x))
    return learner.leave(in_kernel(descend) if kernel else descend())


def train_members(shared: tuple[Job, Int[Array, "steps batch"]], members: Member) -> Params:
    """Train a device's share of a chunk, all at once."""
    return jax.vmap(partial(_train_member, *shared, None, kernel=False))(members)


def train_in_turn(shared: tuple[Job, Int[Array, "steps batch"], Coded | None], members: Member) -> Params:
    """The same models, one after another, in a CPU kernel."""
    return jax.lax.map(partial(_train_member, *shared, kernel=True), members)


def _train_member(
    job: Job, order: Int[Array, "steps batch"], coded: Coded | None, member: Member, kernel: bool
) -> Params:
    if member.fleet is not None:
        job, order = _own_job(job, member), order[member.fleet] if kernel else _FleetRow(order, member.fleet)  # type: ignore[assignment]
    draw = jax.lax.optimization_barrier(member_rows(job, member))
    return train_model(member_key(job, member), job.data, draw, order, job.recipe, job.defense, job.pace, kernel, coded)


def harden_members(job: Job, chunk: tuple[Member, Params]) -> tuple[Params, Any]:
    """Apply the defense's last step to a device's share of a chunk."""

    def harden(member: Member, params: Params) -> tuple[Params, Any]:
        assert job.defense.harden is not None
        own = _own_job(job, member)
        key = jax.random.fold_in(member_key(own, member), _HARDEN)
        return job.defense.harden(key, params, member_rows(own, member), member.rates, job.data)

    return jax.vmap(harden)(*chunk)
