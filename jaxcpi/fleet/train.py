"""Training one model, and a chunk of them under ``vmap`` inside ``shard_map``."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, Key

from jaxcpi.fleet.draw import Data, Draw, Pool, draw_rows
from jaxcpi.fleet.gradients import choose_learner
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense, Recipe
from jaxcpi.models.mlp import Params, init_params


class Member(NamedTuple):
    """What sets one model of a fleet apart. With a leading axis, it is the fleet's plan."""

    number: Int[Array, ""]
    """Seeds the initialization, the order of rows and the defense's noise."""
    draw: Int[Array, ""]
    """Seeds the choice of rows. Twins share it."""
    rates: Float[Array, " secrets"]


class Pace(NamedTuple):
    """Stop early, and scale each step. These are values rather than shapes, so all paces share one compiled program."""

    steps: Int[Array, ""]
    factors: Float[Array, " steps+1"]
    """On the learning rate. It is 0 at ``steps``, since steps are taken two at a time."""


class Job(NamedTuple):
    """What all models of a fleet have in common."""

    key: Key[Array, ""]
    data: Data
    pool: Pool
    recipe: Recipe
    defense: Defense = NO_DEFENSE
    pace: Pace | None = None


def plan(rates: np.ndarray, twins: bool = False) -> Member:
    """One member per rate (or per row of rates, for several secrets), or with ``twins`` two on the same rows."""
    draws = np.repeat(np.arange(len(rates), dtype=np.int32), 2 if twins else 1)
    table = np.asarray(rates, np.float32).reshape(len(rates), -1)
    return Member(np.arange(len(draws), dtype=np.int32), draws, table[draws])  # type: ignore[arg-type]


def visiting_order(job: Job) -> Int[Array, "steps batch"]:
    """The positions in a training set that each step reads: a new permutation each epoch, shared by the fleet."""
    return batches(job.key, training_rows(job), job.recipe)


def training_rows(job: Job) -> int:
    """How many rows each model trains on."""
    if job.defense.rows is None:
        return job.defense.source_rows or job.recipe.rows
    rates = np.zeros(len(job.pool.sizes).bit_length() - 1, np.float32)
    return len(jax.eval_shape(member_rows, job, Member(np.int32(0), np.int32(0), rates)).index)  # type: ignore[arg-type]


def generator_of(key: Key[Array, ""]) -> np.random.Generator:
    """A NumPy generator that the key seeds, for work on the host."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def batches(key: Key[Array, ""], rows: int, recipe: Recipe) -> Int[Array, "steps batch"]:
    """Cut one permutation per epoch into batches. An epoch's last rows share a batch with the next one's first."""
    # NumPy shuffles in linear time, where XLA sorts.
    generator = generator_of(key)
    order = np.concatenate([generator.permutation(rows) for _ in range(recipe.epochs)]).astype(np.int32)
    size = min(recipe.batch_size, rows)
    return jax.device_put(order[: len(order) // size * size].reshape(-1, size))


# Each derivation of a key is a loop for XLA to compile, so the undefended path makes as few as it can.
_ROWS, _INPUTS, _UPDATE, _HARDEN = range(4)


def member_key(job: Job, member: Member) -> Key[Array, ""]:
    return jax.random.fold_in(job.key, 2 * member.number)


def _draw_key(job: Job, member: Member) -> Key[Array, ""]:
    return jax.random.fold_in(job.key, 2 * member.draw + 1)


def source_rows(job: Job, member: Member) -> Draw:
    """The rows that the member's owner has, sorted by cell."""
    rows = job.defense.source_rows or job.recipe.rows
    return draw_rows(_draw_key(job, member), job.data, job.pool, member.rates, rows)


def member_rows(job: Job, member: Member) -> Draw:
    """The member's training set, after the defense has had its say, in an order of the member's own."""
    draw = source_rows(job, member)
    if job.defense.rows is not None:
        draw = job.defense.rows(jax.random.fold_in(_draw_key(job, member), _ROWS), draw, job.data)
    return _mix(member_key(job, member), draw)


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
    pace: Pace | None = None,
) -> Params:
    """Initialize one model and train it on ``draw``, one Adam step per row of ``order``."""
    inputs_key, update_key = jax.random.fold_in(key, _INPUTS), jax.random.fold_in(key, _UPDATE)
    if defense.inputs is not None:
        data = Data(defense.inputs(inputs_key, draw, data), draw.labels, data.cell[draw.index])
        draw = Draw(jnp.arange(len(draw.index)), draw.labels)
    learner = choose_learner(recipe.model, data)
    optimizer = optax.adam(recipe.learning_rate)
    if recipe.l2:
        optimizer = optax.chain(optax.add_decayed_weights(recipe.l2), optimizer)

    def step(carry: tuple[Any, Any], now: tuple[Array, Array]) -> tuple[tuple[Any, Any], None]:
        (weights, moments), (number, places) = carry, now
        index, labels = (column.at[places].get(mode="promise_in_bounds") for column in draw)
        x = learner.fetch(index)

        def gradient(clip: Any = None) -> Any:
            return learner.gradient(weights, x, labels, clip)

        grads = (
            gradient() if defense.update is None else defense.update(jax.random.fold_in(update_key, number), gradient)
        )
        updates, moments = optimizer.update(grads, moments, weights)
        if pace is not None:
            updates = optax.tree.scale(pace.factors[number], updates)
        return (optax.apply_updates(weights, updates), moments), None

    def two_steps(pair: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        for number in (2 * pair, 2 * pair + 1):
            carry, _ = step(carry, (number, order[number]))
        return carry

    weights = learner.enter(init_params(key, recipe.model, data.x))
    start = weights, optimizer.init(weights)
    if pace is None:
        (weights, _), _ = jax.lax.scan(step, start, (jnp.arange(len(order)), order), unroll=2)
    else:
        weights, _ = jax.lax.fori_loop(0, (pace.steps + 1) // 2, two_steps, start)
    return learner.leave(weights)


def train_members(shared: tuple[Job, Int[Array, "steps batch"]], members: Member) -> Params:
    """Train a device's share of a chunk."""
    job, order = shared
    # With the models on the last axis, the position that a step reads is one contiguous run for the whole chunk.
    draws = jax.lax.optimization_barrier(jax.vmap(member_rows, (None, 0), out_axes=1)(job, members))
    keys = jax.vmap(member_key, (None, 0))(job, members)
    train = partial(train_model, order=order, recipe=job.recipe, defense=job.defense, pace=job.pace)
    return jax.vmap(train, (0, None, 1))(keys, job.data, draws)


def harden_members(job: Job, chunk: tuple[Member, Params]) -> tuple[Params, Any]:
    """Apply the defense's last step to a device's share of a chunk."""

    def harden(member: Member, params: Params) -> tuple[Params, Any]:
        assert job.defense.harden is not None
        key = jax.random.fold_in(member_key(job, member), _HARDEN)
        return job.defense.harden(key, params, member_rows(job, member), member.rates, job.data)

    return jax.vmap(harden)(*chunk)
