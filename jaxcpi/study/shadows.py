"""A fleet of shadows for a researcher's own use, streamed chunk by chunk."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxcpi.data.band import spread_rates
from jaxcpi.data.pools import deal
from jaxcpi.defenses.arena import columns_of
from jaxcpi.errors import InputError
from jaxcpi.fleet.approximate import Approximation, stream_siblings
from jaxcpi.fleet.brief import brief_pace, full_pace
from jaxcpi.fleet.draw import pool_for
from jaxcpi.fleet.fleet import chunk_size, stream_hardened, stream_trained
from jaxcpi.fleet.mesh import beside, count, join, rechunk, select
from jaxcpi.fleet.solve import Status
from jaxcpi.fleet.train import Job, Member, plan
from jaxcpi.models.mlp import Params
from jaxcpi.study.choice import Choice
from jaxcpi.study.setup import Setup
from jaxcpi.trainers.convex import ConvexTrainer, Optima, params_of
from jaxcpi.trainers.network import require_finite


class Shadows(NamedTuple):
    params: Params
    rates: np.ndarray
    reference: np.ndarray
    """-1 for a model that was trained in full. Else the model whose weights it started from, which may be itself."""
    status: np.ndarray
    """How each approximation's solve ended. Where it failed, the model was trained instead."""
    steps: np.ndarray | None = None
    """For convex models, which all end at their optimum: how many steps each took."""


def stream_shadows(
    setup: Setup, choice: Choice, total: int, references: int, approximation: Approximation
) -> Iterator[Shadows]:
    """``total`` models on the whole table: first the trained ``references``, then the approximated ones."""
    dataset, rows = setup.dataset, np.arange(len(setup.dataset.y))
    trainer = setup.trainer
    by_influence = references < total and approximation.method != "brief"
    if by_influence and (len(dataset.groups) > 1 or not dataset.plain):
        raise InputError("Influence steps work with one rate of all rows. Otherwise, use --approximation brief.")
    defense = setup.build_on(
        choice, rows, tuple(deal(setup.generator("pools"), dataset.cell, dataset.y, crossed=False))
    ).defense
    if defense.answers is not None:
        raise InputError(f"The defense {choice.name} changes a model's answers, which stored weights cannot hold.")
    trainer.check(defense, choice.proof)
    if references < total and (defense.changes_training if by_influence else defense.update is not None):
        raise InputError(f"--references cannot approximate {choice.name}, which changes training itself. Leave it out.")
    job = Job(setup.key("shadows"), setup.data, pool_for(dataset.groups, setup.data, rows), setup.recipe, defense)
    members = plan(spread_rates(setup.generator("shadows"), dataset.bands, references if by_influence else total))
    if isinstance(trainer, ConvexTrainer):
        return _convex(setup, trainer, job, members, references)
    size = chunk_size(job, setup.mesh, references)
    if by_influence:
        return _by_influence(setup, job, members, size, total, approximation)

    jobs = [job, job]
    if references < total:
        jobs = [job._replace(pace=pace(job)) for pace in (full_pace, brief_pace)]

    def produce(todo: Member) -> Iterator[Params]:
        for own, which in zip(jobs, (todo.number < references, todo.number >= references), strict=True):
            if which.any():
                part = select(todo, which)
                yield from _hardened(setup, job, part, stream_trained(own, part, size, setup.mesh))

    return _labeled(setup.store("shadows", members, produce), members, references)


def _convex(setup: Setup, trainer: ConvexTrainer, job: Job, members: Member, references: int) -> Iterator[Shadows]:
    def produce(todo: Member) -> Iterator[dict[str, np.ndarray]]:
        return (chunk._asdict() for chunk in trainer.shadows(job, todo, select(members, slice(references)), setup.mesh))

    for chunk, rates in beside(setup.store("shadows", members, produce), members.rates):
        found = Optima(**chunk)
        status = np.where(found.refitted, Status.NOT_CONVERGED, Status.SOLVED)
        yield Shadows(params_of(found.weights, setup.dataset), rates, found.reference, status, found.steps)


def _hardened(setup: Setup, job: Job, members: Member, trained: Iterable[Params]) -> Iterator[Params]:
    return (params for params, _ in stream_hardened(job, members, trained, setup.mesh))


def _labeled(chunks: Iterable[Params], members: Member, references: int) -> Iterator[Shadows]:
    for params, own in beside(chunks, members):
        require_finite(params)
        yield Shadows(params, own.rates, np.where(own.number < references, -1, own.number), np.zeros_like(own.number))


def _by_influence(
    setup: Setup, job: Job, members: Member, size: int, total: int, approximation: Approximation
) -> Iterator[Shadows]:
    def train(todo: Member) -> Iterator[Params]:
        return stream_trained(job, todo, size, setup.mesh)

    def remembered(chunks: Iterable[Params]) -> Iterator[Params]:
        for params in chunks:
            trained.append(params)
            yield params

    trained: list[Params] = []
    done = references = count(members)
    stored = remembered(setup.store("references", members, train))
    yield from _labeled(_hardened(setup, job, members, stored), members, references)

    each, band, columns = -(-total // references) - 1, setup.dataset.bands[0], columns_of(setup.dataset)
    # Where the count is no multiple of the references, only the first few have a last sibling.
    wanted = (np.arange(each) * references + np.arange(references)[:, None] < total - references).ravel()
    stream = stream_siblings(job, members, trained, each, band, approximation, columns, setup.mesh)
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
        require_finite(params := join(_hardened(setup, job, own, [params])))
        yield Shadows(params, siblings.rates, np.where(failed, -1, siblings.reference), siblings.status)
