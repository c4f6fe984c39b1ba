"""An arms race against an informed attacker, played once on a whole fleet of the owner's shadows.

In each round the defender disguises every shadow, and the attacker refits on their probes. What the attacker used is
then added to the disguise. The race ends when the attacker does no better than chance. ``fleet_race_init``,
``fleet_race_step`` and ``fleet_race`` are pure functions.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int, Key

from jaxcpi.attacks.queries import choose_queries
from jaxcpi.attacks.ridge import fit_ridge
from jaxcpi.data.band import spread_rates
from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.decoy import DecoySettings, DecoyTarget, ProbeSet, move_to_decoy
from jaxcpi.defenses.simulation import own_job
from jaxcpi.fleet.backend import backend_of
from jaxcpi.fleet.fleet import chunk_size, network_sizes, stream_hardened, stream_trained
from jaxcpi.fleet.mesh import counted, join, map_chunks, map_in_batches, split
from jaxcpi.fleet.recipe import Count, Defense
from jaxcpi.fleet.train import Job, Member, generator_of, harden_members, make_members
from jaxcpi.models.mlp import Params

_QUERIES = 96
_CPU_VIEWED_PER_DEVICE = 16
_SCALE = 0.01
"""Makes a mismatch of one standard deviation cost about as much as a visible change in the task's loss."""

Families = list[Float[Array, "shadows _"]]
"""A fleet's probes, in families that each get a ridge of their own."""
Defend = Callable[[DecoyTarget], Families]
"""The defender's move: the fleet's probes once every model wears the disguise. ``disguised_probes`` makes one."""


class FleetRaceState(NamedTuple):
    target: DecoyTarget
    """The disguise so far."""
    rounds: Int[Array, ""]
    """How often the attacker has been fitted."""
    correlation: Float[Array, ""]
    """Of the last attacker's leave-one-out estimates with the true rates. With several secrets, the highest."""
    settled: Bool[Array, ""]
    """Whether that is within two standard errors of chance. The disguise is then left as it was."""


class FleetRaceInfo(NamedTuple):
    attacker_correlation: Float[Array, ""]


class _Readout(NamedTuple):
    """What an attacker learns about one secret from a fleet."""

    slope: Float[Array, " figures"]
    informative: Float[Array, " figures"]
    """Each figure's squared correlation with the rate, beyond what chance gives."""
    correlation: Float[Array, ""]


def fleet_race_init(
    undefended: Families, rates: Float[Array, "shadows secrets"], rounds: int, trade_off: float
) -> FleetRaceState:
    """The first round, in which the attacker is fitted on the undefended fleet.

    ``rounds`` is the most rounds that the disguise has room for. It fixes a shape, so it is static under ``jit``.
    """
    decoys = jnp.hstack(undefended)
    readers = jnp.zeros((rounds * rates.shape[1], decoys.shape[1]), decoys.dtype)
    target = DecoyTarget(decoys, readers[0], readers, jnp.float32(trade_off))  # type: ignore[arg-type]
    return _respond(target, jnp.int32(0), undefended, rates)  # type: ignore[no-any-return]


def fleet_race_step(
    state: FleetRaceState, defend: Defend, rates: Float[Array, "shadows secrets"]
) -> tuple[FleetRaceState, FleetRaceInfo]:
    """One further round: the defender disguises the fleet, then the attacker refits on it."""
    state = _respond(state.target, state.rounds, defend(state.target), rates)
    return state, FleetRaceInfo(state.correlation)


def fleet_race(
    undefended: Families, rates: Float[Array, "shadows secrets"], defend: Defend, rounds: int, trade_off: float
) -> tuple[FleetRaceState, FleetRaceInfo]:
    """Step until the race is settled. The info has an entry for each round, NaN for those that were not run."""

    def play(carry: tuple[FleetRaceState, Array]) -> tuple[FleetRaceState, Array]:
        state, info = fleet_race_step(carry[0], defend, rates)
        return state, carry[1].at[carry[0].rounds].set(info.attacker_correlation)

    start = fleet_race_init(undefended, rates, rounds, trade_off)
    history = jnp.full(rounds, jnp.nan).at[0].set(start.correlation)
    state, history = jax.lax.while_loop(lambda carry: _goes_on(carry[0], rounds), play, (start, history))
    return state, FleetRaceInfo(history)


def _goes_on(state: FleetRaceState, rounds: int) -> Bool[Array, ""]:
    return ~state.settled & (state.rounds < rounds)


@jax.jit
def _respond(target: DecoyTarget, done: Array, families: Families, rates: Array) -> FleetRaceState:
    """Fit an attacker for each secret. Unless all fail, add them to those that the disguise must satisfy."""
    with jax.default_matmul_precision("highest"):
        found = jax.lax.map(lambda column: _read(families, column), rates.T)
        # A mismatch counts in the decoys' standard deviations.
        readers = math.sqrt(_SCALE) * found.slope / ((target.decoys @ found.slope.T).std(axis=0)[:, None] + 1e-12)
    stronger = target._replace(
        readers=jax.lax.dynamic_update_slice_in_dim(target.readers, readers, done * len(readers), 0),
        emphasis=target.emphasis + _SCALE * found.informative.sum(axis=0) / (target.decoys.var(axis=0) + 1e-12),
    )
    correlation = found.correlation.max()
    settled = correlation < 2 / math.sqrt(len(rates))
    target = jax.tree.map(lambda old, new: jnp.where(settled, old, new), target, stronger)
    return FleetRaceState(target, done + 1, correlation, settled)


def _read(families: Families, rates: Float[Array, " shadows"]) -> _Readout:
    """The audit's ``probes`` attack: the sum of one ridge for each family."""
    figures = jnp.hstack(families)
    family = np.repeat(np.arange(len(families)), [each.shape[1] for each in families])
    # Masks rather than slices, so that the ridge is compiled once for all families.
    masks = family == np.arange(len(families))[:, None]
    ridges, left_out = jax.lax.map(lambda mask: fit_ridge(figures * mask, rates), masks)
    # Leaving a shadow out moves the mean of the others away from it, in every family alike.
    estimates = left_out.sum(axis=0) + len(families) * (rates - rates.mean()) / (len(rates) - 1)
    informative = jnp.maximum(_correlations(figures, rates) ** 2 - 4 / len(rates), 0)
    return _Readout(ridges.slope.sum(axis=0), informative, _correlations(estimates[:, None], rates)[0])


def _correlations(figures: Float[Array, "shadows figures"], rates: Array) -> Float[Array, " figures"]:
    centered = rates - rates.mean()
    return centered @ (figures - figures.mean(axis=0)) / (len(rates) * centered.std() * figures.std(axis=0) + 1e-12)


def fleet_probes(probe_set: ProbeSet, fleet: Params) -> Families:
    """The probes of every model of a fleet."""
    return _as_families(jax.vmap(probe_set.families)(fleet))


def disguised_probes(job: Job, members: Member, trained: Params, probe_set: ProbeSet, target: DecoyTarget) -> Families:
    """The probes of a trained fleet under a disguise. With all but ``target`` bound by ``Partial``, a ``Defend``."""
    defense = job.defense._replace(harden=Partial(move_to_decoy, probe_set, target))
    return fleet_probes(probe_set, harden_members(job._replace(defense=defense), (members, trained))[0])


def _as_families(probes: Any) -> Families:
    return [leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(probes)]


def race_fleet(
    undefended: Families, rates: Any, defend: Defend, rounds: int, trade_off: float
) -> tuple[DecoyTarget | None, list[float]]:
    """The steps of ``fleet_race``, taken from Python, so that ``defend`` can stream a fleet and report its progress.

    Returns the disguise, or None if none is needed, and the attacker's correlation with the rate in each round.
    """
    state = fleet_race_init(undefended, rates, rounds, trade_off)
    history = [float(state.correlation)]
    if state.settled:
        return None, history
    while _goes_on(state, rounds):
        state, info = fleet_race_step(state, defend, rates)
        history.append(float(info.attacker_correlation))
    return jax.device_get(state.target), history


def _probe_members(shared: tuple[ProbeSet, Count], fleet: Params) -> Any:
    return map_in_batches(shared[0].families, fleet, shared[1])


def racing_fleet(
    key: Key[Array, ""], arena: Arena, start: Defense, shadows: int, rounds: int, steps: int, trade_off: float
) -> tuple[Defense, dict[str, Any]]:
    """``start`` with the disguise that a race on ``shadows`` models, trained through ``start``, ends with."""
    dataset, mesh, generator = arena.dataset, arena.mesh, generator_of(key)
    members = make_members(spread_rates(generator, dataset.bands, shadows))
    job = own_job(key, arena, start)
    stream = stream_trained(job, members, chunk_size(job, mesh, shadows), mesh)
    trained = join(counted(stream, arena.progress, "Training the fleet that races", shadows))
    queries = tuple(
        choose_queries(
            generator, dataset.x, dataset.y, dataset.inside(s), arena.rows, dataset.secret_inputs(s), _QUERIES
        )
        for s in range(len(dataset.groups))
    )
    probe_set = ProbeSet(DecoySettings(model=arena.recipe.model, access=arena.access, steps=steps), queries)

    def probing_bytes() -> int:
        rows = jax.ShapeDtypeStruct((3 * _QUERIES * len(queries), *dataset.x.shape[1:]), np.float32)
        return 3 * 4 * sum(network_sizes(arena.recipe.model, rows))

    def look(fleet: Params) -> Families:
        backend = backend_of(mesh)
        size = mesh.size * backend.batch_size(_CPU_VIEWED_PER_DEVICE, shadows, probing_bytes)
        shared = probe_set, Count(backend.batch_size(1, shadows, probing_bytes))
        return _as_families(join(map_chunks(_probe_members, shared, split(fleet, size), size, mesh)))

    def with_disguise(target: DecoyTarget | None) -> Defense:
        return start if target is None else start._replace(harden=Partial(move_to_decoy, probe_set, target))

    def defend(target: DecoyTarget) -> Families:
        hardened = stream_hardened(job._replace(defense=with_disguise(target)), members, [trained], mesh)
        return look(join(counted((params for params, _ in hardened), arena.progress, "Racing the fleet", shadows)))

    target, history = race_fleet(look(trained), np.asarray(members.rates), defend, rounds, float(trade_off))
    return with_disguise(target), {
        "trained_shadows": shadows,
        "attacker_correlation": history,
        "disguised": target is not None,
    }
