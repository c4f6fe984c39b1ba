"""A fleet of shadows for a researcher's own use, streamed chunk by chunk."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcpi.data.band import spread_rates
from jaxcpi.defenses.arena import columns_of
from jaxcpi.errors import InputError
from jaxcpi.fleet.approximate import Approximation, stream_siblings
from jaxcpi.fleet.draw import make_pool
from jaxcpi.fleet.fleet import chunk_size, stream_hardened, stream_trained
from jaxcpi.fleet.mesh import count, join, rechunk, select
from jaxcpi.fleet.solve import Status
from jaxcpi.fleet.train import Job, Member, plan
from jaxcpi.models.mlp import Params
from jaxcpi.study.choice import Choice
from jaxcpi.study.lab import Lab
from jaxcpi.study.observe import require_finite


class Shadows(NamedTuple):
    params: Params
    rates: np.ndarray
    reference: np.ndarray
    """The number of the model that each was approximated from, or -1 for one that was trained."""
    status: np.ndarray
    """How each approximation's solve ended. Where it failed, the model was trained instead."""


def stream_shadows(
    lab: Lab, choice: Choice, total: int, references: int, approximation: Approximation
) -> Iterator[Shadows]:
    """``total`` models on the whole table: first the trained ``references``, then those approximated from them."""
    dataset, rows = lab.dataset, np.arange(len(lab.dataset.y))
    if references < total and len(dataset.groups) > 1:
        raise InputError("--references works with one secret.")
    defense = lab.build(choice, rows).defense
    if defense.answers is not None:
        raise InputError(f"The defense {choice.name} changes a model's answers, which stored weights cannot hold.")
    if references < total and defense.changes_training:
        raise InputError(f"--references cannot approximate {choice.name}, which changes training itself. Leave it out.")
    job = Job(lab.key("shadows"), lab.data, make_pool(lab.data, rows, len(dataset.groups)), lab.recipe, defense)
    members = plan(spread_rates(lab.generator("shadows"), dataset.bands, references))
    size = chunk_size(job, lab.mesh, references)

    def train(todo: Member) -> Iterator[Params]:
        return stream_trained(job, todo, size, lab.mesh)

    def harden(todo: Member, trained: Iterator[Params] | list[Params]) -> Iterator[Params]:
        return (params for params, _ in stream_hardened(job, todo, trained, lab.mesh))

    if references == total:
        yield from _as_trained(lab.store("shadows", members, lambda todo: harden(todo, train(todo))), members)
        return

    plain = []
    stored = (plain.append(params) or params for params in lab.store("references", members, train))  # type: ignore[func-returns-value]
    yield from _as_trained(harden(members, stored), members)
    each, done = -(-total // references) - 1, references
    # Where the count is no multiple of the references, only the first few have a last sibling.
    wanted = (np.arange(each) * references + np.arange(references)[:, None] < total - references).ravel()
    stream = stream_siblings(job, members, plain, each, dataset.bands[0], approximation, columns_of(dataset), lab.mesh)
    for number, siblings in enumerate(rechunk(stream, 4 * size)):
        siblings = select(siblings, wanted[number * 4 * size :][: count(siblings)])
        if not count(siblings):
            continue
        numbers = done + np.arange(count(siblings), dtype=np.int32)
        failed, params, done = siblings.status != Status.SOLVED, siblings.params, done + count(siblings)
        own = Member(numbers, np.where(failed, numbers, siblings.reference), siblings.rates)  # type: ignore[arg-type]
        if failed.any():
            places = np.where(failed, count(params) + np.cumsum(failed) - 1, np.arange(len(failed)))
            params = select(join([params, *train(select(own, failed))]), places)
        require_finite(params := join(harden(own, [params])))
        yield Shadows(params, siblings.rates, np.where(failed, -1, siblings.reference), siblings.status)


def _as_trained(chunks: Iterator[Params], members: Member) -> Iterator[Shadows]:
    done = 0
    for params in chunks:
        require_finite(params)
        size = count(params)
        yield Shadows(
            params, np.asarray(members.rates[done : done + size]), np.full(size, -1), np.zeros(size, np.int32)
        )
        done += size
