"""An arms race against an informed attacker, played once on a whole fleet of the owner's shadows.

Each round, the attacker refits on the probes of the shadows as they are now defended, and the defender adds what it
used to the disguise. The race ends when the attacker does no better than chance.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Key

from jaxcpi.attacks.queries import choose_queries
from jaxcpi.attacks.ridge import fit_ridge
from jaxcpi.data.band import spread_rates
from jaxcpi.defenses.arena import Arena
from jaxcpi.defenses.decoy import DecoySettings, DecoyTarget, ProbeSet, move_to_decoy
from jaxcpi.defenses.simulation import own_job
from jaxcpi.fleet.fleet import chunk_size, stream_hardened, stream_trained
from jaxcpi.fleet.mesh import counted, join, map_chunks, split
from jaxcpi.fleet.recipe import Defense
from jaxcpi.fleet.train import generator_of, make_members
from jaxcpi.models.mlp import Params

_QUERIES = 96
_VIEWED_PER_DEVICE = 16
_SCALE = 0.01
"""Makes a mismatch of one standard deviation cost about as much as a visible change in the task's loss."""

Families = list[Float[np.ndarray, "shadows _"]]
_fit_ridge = jax.jit(fit_ridge)


class LinearReadout(NamedTuple):
    """What an attacker learns about one secret from a fleet."""

    slope: Float[np.ndarray, " figures"]
    telling: Float[np.ndarray, " figures"]
    """Each figure's squared correlation with the rate, beyond what chance gives."""
    correlation: float
    """Of the true rates with estimates that were each made without that shadow."""


def read(families: Families, rates: Float[np.ndarray, " shadows"]) -> LinearReadout:
    """The audit's ``probes`` attack: the sum of one ridge for each family."""
    figures = np.hstack(families)
    family = np.repeat(np.arange(len(families)), [each.shape[1] for each in families])
    # Masks rather than slices, so that all families share one compiled program.
    fits = [_fit_ridge(figures * (family == number), rates) for number in range(len(families))]
    slope, estimates = sum(np.asarray(ridge.slope) for ridge, _ in fits), sum(np.asarray(left) for _, left in fits)
    # Leaving a shadow out moves the mean of the others away from it, in every family alike.
    estimates = estimates + len(families) * (rates - rates.mean()) / (len(rates) - 1)
    telling = np.maximum(_correlations(figures, rates) ** 2 - 4 / len(rates), 0)
    return LinearReadout(np.asarray(slope), telling, float(_correlations(estimates[:, None], rates)[0]))


def _correlations(figures: Float[np.ndarray, "shadows figures"], rates: np.ndarray) -> Float[np.ndarray, " figures"]:
    centered = rates - rates.mean()
    return centered @ (figures - figures.mean(axis=0)) / (len(rates) * centered.std() * figures.std(axis=0) + 1e-12)  # type: ignore[no-any-return]


def answer(target: DecoyTarget, place: int, reading: LinearReadout) -> DecoyTarget:
    """Add an attacker to those that the disguise must satisfy. Gaps count in the decoys' standard deviations."""
    decoys, readers = np.asarray(target.decoys), np.array(target.readers)
    readers[place] = math.sqrt(_SCALE) * reading.slope / ((decoys @ reading.slope).std() + 1e-12)
    emphasis = target.emphasis + _SCALE * reading.telling / (decoys.var(axis=0) + 1e-12)
    return target._replace(readers=readers, emphasis=emphasis.astype(np.float32))  # type: ignore[arg-type]


def race_fleet(
    undefended: Families, rates: np.ndarray, defend: Callable[[DecoyTarget], Families], rounds: int, trade_off: float
) -> tuple[DecoyTarget | None, list[float]]:
    """The disguise, or None if none is needed, and the attacker's correlation with the rate at each refit."""
    decoys, secrets = np.hstack(undefended), rates.shape[1]
    blank = np.zeros((rounds * secrets, decoys.shape[1]), np.float32)
    target, history = DecoyTarget(decoys, blank[0], blank, trade_off), []  # type: ignore[arg-type]
    for done in range(rounds):
        families = defend(target) if done else undefended
        readings = [read(families, column) for column in rates.T]
        history.append(max(reading.correlation for reading in readings))
        if history[-1] < 2 / math.sqrt(len(rates)):
            return target if done else None, history
        for secret, reading in enumerate(readings):
            target = answer(target, done * secrets + secret, reading)
    return target, history


def _look(probe_set: ProbeSet, fleet: Params) -> Any:
    return jax.lax.map(probe_set.families, fleet)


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

    def look(fleet: Params) -> Families:
        size = mesh.size * _VIEWED_PER_DEVICE
        seen = join(map_chunks(_look, probe_set, split(fleet, size), size, mesh))
        return [leaf.reshape(shadows, -1) for leaf in jax.tree.leaves(seen)]

    def wearing(target: DecoyTarget | None) -> Defense:
        return start if target is None else start._replace(harden=Partial(move_to_decoy, probe_set, target))

    def defend(target: DecoyTarget) -> Families:
        hardened = stream_hardened(job._replace(defense=wearing(target)), members, [trained], mesh)
        return look(join(counted((params for params, _ in hardened), arena.progress, "Racing the fleet", shadows)))

    target, history = race_fleet(look(trained), np.asarray(members.rates), defend, rounds, float(trade_off))
    return wearing(target), {
        "trained_shadows": shadows,
        "attacker_correlation": history,
        "disguised": target is not None,
    }
