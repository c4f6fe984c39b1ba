"""A fleet of networks to store, trained or approximated, and streamed chunk by chunk."""

from collections.abc import Iterable, Iterator

import jax
import numpy as np

from jaxcpi.data.band import spread_rates
from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.fleet.brief import brief_pace, full_pace
from jaxcpi.fleet.fleet import chunk_size, stream_hardened, stream_trained
from jaxcpi.fleet.influence.approximate import stream_siblings
from jaxcpi.fleet.influence.perturb import columns_of
from jaxcpi.fleet.influence.solve import Status
from jaxcpi.fleet.mesh import beside, count, join, rechunk, select
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import Job, Member, make_members
from jaxcpi.models.mlp import Params
from jaxcpi.trainers.trainer import ShadowChunk, ShadowRequest


def stream_shadows(dataset: Dataset, request: ShadowRequest) -> Iterator[ShadowChunk]:
    job, total, references, runtime = request.job, request.total, request.references, request.runtime
    by_influence = references < total and request.approximation.method != "brief"
    if by_influence and (len(dataset.groups) > 1 or not dataset.plain):
        raise InputError("Influence steps work with one rate of all rows. Otherwise, use --approximation brief.")
    if references < total and (job.defense.changes_training if by_influence else job.defense.update is not None):
        raise InputError(
            f"--references cannot approximate {request.defense}, which changes training itself. Leave it out."
        )
    members = make_members(spread_rates(request.generator, dataset.bands, references if by_influence else total))
    size = chunk_size(job, runtime.mesh, references)
    if by_influence:
        return _by_influence(dataset, request, members, size)

    jobs = [job, job]
    if references < total:
        jobs = [job._replace(pace=pace(job)) for pace in (full_pace, brief_pace)]

    def produce(todo: Member) -> Iterator[Params]:
        for own, which in zip(jobs, (todo.number < references, todo.number >= references), strict=True):
            if which.any():
                part = select(todo, which)
                yield from _hardened(runtime, job, part, stream_trained(own, part, size, runtime.mesh))

    return _labeled(runtime.store("shadows", members, produce), members, references)


def _hardened(runtime: Runtime, job: Job, members: Member, trained: Iterable[Params]) -> Iterator[Params]:
    return (params for params, _ in stream_hardened(job, members, trained, runtime.mesh))


def _labeled(chunks: Iterable[Params], members: Member, references: int) -> Iterator[ShadowChunk]:
    for params, own in beside(chunks, members):
        require_finite(params)
        yield ShadowChunk(
            params, own.rates, np.where(own.number < references, -1, own.number), np.zeros_like(own.number)
        )


def _by_influence(dataset: Dataset, request: ShadowRequest, members: Member, size: int) -> Iterator[ShadowChunk]:
    job, total, approximation, runtime = request.job, request.total, request.approximation, request.runtime

    def train(todo: Member) -> Iterator[Params]:
        return stream_trained(job, todo, size, runtime.mesh)

    def remembered(chunks: Iterable[Params]) -> Iterator[Params]:
        for params in chunks:
            trained.append(params)
            yield params

    trained: list[Params] = []
    done = references = count(members)
    stored = remembered(runtime.store("references", members, train))
    yield from _labeled(_hardened(runtime, job, members, stored), members, references)

    each, band, columns = -(-total // references) - 1, dataset.bands[0], columns_of(dataset)
    # Where the count is no multiple of the references, only the first few have a last sibling.
    wanted = (np.arange(each) * references + np.arange(references)[:, None] < total - references).ravel()
    stream = stream_siblings(job, members, trained, each, band, approximation, columns, runtime.mesh)
    for number, chunk in enumerate(rechunk(stream, 4 * size)):
        siblings = select(chunk, wanted[number * 4 * size :][: count(chunk)])
        if not count(siblings):
            continue
        numbers, done = done + np.arange(count(siblings), dtype=np.int32), done + count(siblings)
        failed, params = siblings.status != Status.SOLVED, siblings.params
        own = Member(numbers, np.where(failed, numbers, siblings.reference), siblings.rates)  # type: ignore[arg-type]
        if failed.any():
            places = np.where(failed, count(params) + np.cumsum(failed) - 1, np.arange(len(failed)))
            params = select(join([params, *train(select(own, failed))]), places)
        require_finite(params := join(_hardened(runtime, job, own, [params])))
        yield ShadowChunk(params, siblings.rates, np.where(failed, -1, siblings.reference), siblings.status)


def require_finite(params: Params) -> None:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(params)):
        raise InputError("Training diverged: some weights are not finite. Lower --learning-rate or --strength.")
