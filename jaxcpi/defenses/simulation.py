"""The attacker that an owner simulates: its shadows, its queries, and the classes that it tells apart."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Key

from jaxcpi.data.band import joint_classes, spread_rates
from jaxcpi.defenses.arena import Arena
from jaxcpi.fleet.draw import level_repeats, pool_for
from jaxcpi.fleet.fleet import chunk_size, stream_trained
from jaxcpi.fleet.influence.approximate import Approximation, failures, stream_siblings
from jaxcpi.fleet.influence.perturb import columns_of
from jaxcpi.fleet.influence.solve import Status
from jaxcpi.fleet.mesh import count, counted, join, select
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense
from jaxcpi.fleet.train import Job, generator_of, make_members
from jaxcpi.models.mlp import Params


class Simulation(NamedTuple):
    params: Params
    rates: Float[np.ndarray, "shadows secrets"]
    classes: Int[np.ndarray, " shadows"]
    """With several secrets, a class for each combination of their classes."""
    details: dict[str, Any]


def own_job(key: Key[Array, ""], arena: Arena, defense: Defense = NO_DEFENSE) -> Job:
    """Shadows on the owner's rows, drawn as an audit's attacker draws its own."""
    pool = pool_for(arena.dataset.groups, arena.data, arena.rows, bootstrap=True)
    # Leveling follows the true rate, which a defense that sets the mix itself keeps from its models.
    pool = level_repeats(pool, arena.dataset.bands) if defense.rows is None else pool
    return Job(key, arena.data, pool, arena.recipe, defense)


def simulate(
    key: Key[Array, ""], arena: Arena, shadows: int, references: int, method: str = "paper", budget: int = 1000
) -> Simulation:
    """Algorithm 1 on the owner's rows: train ``references`` shadows, and approximate the rest from them.

    Unless the secret is one rate, all are trained. The paper's perturbations edit the secret's column, so rows are
    swapped instead where that is not an input.
    """
    dataset = arena.dataset
    references = shadows if len(dataset.groups) > 1 or not dataset.plain else min(references, shadows)
    seed = np.asarray(jax.random.key_data(key)).tobytes(), arena.rows.tobytes()
    name = (seed, shadows, references, method, budget)
    if name in arena.own_shadows.simulations:
        return arena.own_shadows.simulations[name]

    job = own_job(key, arena)
    members = make_members(spread_rates(generator_of(key), dataset.bands, references))
    # A larger plan starts with the same members, so defenses and settings share the shadows that they have in common.
    parts = arena.own_shadows.trained.setdefault(seed, [])
    if (done := sum(map(count, parts))) < references:
        todo = select(members, slice(done, None))
        trained = stream_trained(job, todo, chunk_size(job, arena.mesh, shadows), arena.mesh)
        parts.append(join(counted(trained, arena.progress, "Training the defense's own shadows", count(todo))))
    params = select(join(parts), slice(references))
    rates = np.asarray(members.rates)
    details: dict[str, Any] = {"trained_shadows": references}
    if wanted := shadows - references:
        columns = columns_of(dataset)
        approximation = Approximation(method="swap" if columns is None else method, budget=budget)
        each = math.ceil(wanted / references)
        stream = stream_siblings(job, members, [params], each, dataset.bands[0], approximation, columns, arena.mesh)
        siblings = join(counted(stream, arena.progress, "Approximating the defense's shadows", each * references))
        siblings = select(siblings, np.argsort(np.arange(each * references) % each, kind="stable")[:wanted])
        solved = select(siblings, siblings.status == Status.SOLVED)
        params, rates = join([(params, rates), (solved.params, solved.rates)])
        details |= {"approximated_shadows": len(solved.rates), "failed_solves": failures(siblings.status)}
    arena.own_shadows.simulations[name] = Simulation(params, rates, joint_classes(dataset.bands, rates), details)
    return arena.own_shadows.simulations[name]


def own_queries(key: Key[Array, ""], arena: Arena, most: int) -> Float[np.ndarray, "queries ..."]:
    """Rows for the simulated attacker to ask about. The owner cannot know which the real one will use."""
    return arena.dataset.x[generator_of(key).permutation(arena.rows)[:most]]


def cuts_of(arena: Arena) -> list[np.ndarray]:
    return [np.asarray(band.thresholds, np.float32) for band in arena.dataset.bands]


def class_count(arena: Arena) -> int:
    return math.prod(band.classes for band in arena.dataset.bands)


def true_class(rates: Float[Array, " secrets"], cuts: list[Float[Array, " _"]]) -> Int[Array, ""]:
    """``joint_classes`` for one model, inside a compiled program."""
    number = jnp.int32(0)
    for rate, edges in zip(rates, cuts, strict=True):
        number = number * (len(edges) + 1) + (rate > edges + 1e-7).sum()
    return number
