"""Training an audit's fleets of networks: several as one, and without leaving the devices where that is possible."""

from collections.abc import Sequence
from typing import Any, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcpi.fleet.backend import backend_of
from jaxcpi.fleet.fleet import chunk_size, hardening_size, stream_hardened, stream_trained, train_on_devices
from jaxcpi.fleet.mesh import count, counted, join, map_on_devices, select
from jaxcpi.fleet.store import no_store, store_together
from jaxcpi.fleet.train import Job, Member, can_merge, harden_members, merge_jobs
from jaxcpi.models.mlp import Params
from jaxcpi.trainers.network_shadows import require_finite
from jaxcpi.trainers.trainer import FleetRequest, Releases


@runtime_checkable
class MergingTrainer(Protocol):
    """A trainer that can train several fleets as one."""

    def should_merge(self, requests: Sequence[FleetRequest]) -> bool: ...

    def fleets(self, requests: Sequence[FleetRequest]) -> Releases:
        """All the requested models, one fleet after another."""


def should_merge(requests: Sequence[FleetRequest]) -> bool:
    """Whether a chunk holds more models than any one of the fleets has, which would leave the devices part idle."""
    largest = max(count(request.members) for request in requests)
    return can_merge([request.job for request in requests]) and _chunk_size(requests) > largest


def train_fleets(requests: Sequence[FleetRequest]) -> Releases:
    """All the requested models, one fleet after another."""
    job, members = merge_jobs([request.job for request in requests], [request.members for request in requests])
    first, total, size = requests[0], sum(map(count, members)), _chunk_size(requests)
    mesh, known = first.runtime.mesh, [_known(request) for request in requests]
    one_chunk = total <= size and (job.defense.harden is None or total <= hardening_size(mesh, total))
    host_has_no_part = first.runtime.store is no_store and all(each is None for each in known)
    if backend_of(mesh).has_own_memory and one_chunk and host_has_no_part:
        return _on_devices(first, job, join(members))
    params = trained = _trained(requests, job, members, known, size)
    info = None
    if job.defense.harden is not None:
        params, info = _hardened(requests, job, members, trained)
    require_finite(params)
    numbers = _flattened(params) if first.whole else np.empty((total, 0), np.float32)
    return Releases([params] * len(first.asked), numbers, trained, info)


def _chunk_size(requests: Sequence[FleetRequest]) -> int:
    mesh, total = requests[0].runtime.mesh, sum(count(request.members) for request in requests)
    return chunk_size(requests[0].job, mesh, backend_of(mesh).planned_models(total))


def _known(request: FleetRequest) -> Params | None:
    """The requested models that the control has trained already, if the defense leaves training as it is."""
    if request.job.defense.changes_training or request.undefended is None:
        return None
    numbers = request.members.number
    numbers = numbers[numbers < count(request.undefended)]
    return select(request.undefended, numbers) if len(numbers) else None


def _on_devices(request: FleetRequest, job: Job, members: Member) -> Releases:
    """The weights stay on the devices. They are copied to the host only if the attacker reads them as they are."""
    mesh, progress, total = request.runtime.mesh, request.runtime.progress, count(members)
    progress(f"Training {request.noun}", 0, total)
    params, info = train_on_devices(job, members, mesh), None
    if job.defense.harden is not None:
        hardened = map_on_devices(harden_members, job, (members, params), mesh)
        params, info = hardened.part(lambda pair: pair[0]), hardened.part(lambda pair: pair[1]).to_host()
    if request.whole:
        require_finite(weights := params.to_host())
        numbers, trained = _flattened(weights), weights if job.defense.harden is None else None
    else:
        require_finite(map_on_devices(_largest_weights, (), params, mesh).to_host())
        numbers, trained = np.empty((total, 0), np.float32), None
    progress(f"Training {request.noun}", total, total)
    return Releases([params] * len(request.asked), numbers, trained, info)


def _largest_weights(shared: tuple[()], fleet: Params) -> Array:
    """Each model's largest absolute weight. It is not finite if any weight is not."""
    flat = jnp.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(fleet)])
    return jnp.where(jnp.isfinite(flat), jnp.abs(flat), jnp.inf).max(axis=1)


def _trained(
    requests: Sequence[FleetRequest], job: Job, members: Sequence[Member], known: Sequence[Params | None], size: int
) -> Params:
    """The weights before any hardening: from the control, from checkpoints, or newly trained."""
    runtime, noun = requests[0].runtime, requests[0].noun
    todo = [
        select(own, slice(0 if have is None else count(have), None)) for own, have in zip(members, known, strict=True)
    ]
    names = [f"{each.name} {each.defense}" if job.defense.changes_training else each.name for each in requests]
    new, parts = None, []
    if total := sum(map(count, todo)):
        stream = store_together(
            runtime.store,
            list(zip(names, todo, strict=True)),
            lambda some: stream_trained(job, some, size, runtime.mesh),
        )
        new = join(counted(stream, runtime.progress, f"Training {noun}", total))
    for have, own, end in zip(known, todo, np.cumsum([count(own) for own in todo]), strict=True):
        parts += [part for part in (have, select(new, slice(end - count(own), end))) if part is not None]
    return join(parts)


def _hardened(
    requests: Sequence[FleetRequest], job: Job, members: Sequence[Member], trained: Params
) -> tuple[Params, Any]:
    runtime, noun = requests[0].runtime, requests[0].noun
    # A member's row in ``trained`` is its number plus its fleet's offset.
    sizes = np.array([count(own) for own in members])
    offsets = np.cumsum(sizes) - sizes - [own.number[0] for own in members]

    def harden(todo: Member) -> Any:
        rows = todo.number + offsets[0 if todo.fleet is None else todo.fleet]
        return stream_hardened(job, todo, [select(trained, rows)], runtime.mesh)

    named = [(f"hardened {each.name} {each.defense}", own) for each, own in zip(requests, members, strict=True)]
    stream = store_together(runtime.store, named, harden)
    return join(counted(stream, runtime.progress, f"Hardening {noun}", count(trained)))  # type: ignore[no-any-return]


def _flattened(fleet: Params) -> np.ndarray:
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(fleet)])
