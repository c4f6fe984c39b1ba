"""Logistic and ridge regression at their optimum. Fleets come from influence steps, and releases from scikit-learn.

The optimum is unique, so both give the same model for the same rows.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.sharding import Mesh

from jaxcpi.data.band import spread_rates
from jaxcpi.data.dataset import Dataset
from jaxcpi.fleet.gradients import to_probabilities
from jaxcpi.fleet.influence.convex import Descent, hessian_shape
from jaxcpi.fleet.influence.convex_fleet import References, Stepper, fit_references, rows_of, stream_fitted
from jaxcpi.fleet.influence.solve import Status
from jaxcpi.fleet.mesh import beside, count, counted, join, select, split
from jaxcpi.fleet.recipe import Defense
from jaxcpi.fleet.train import Job, Member, make_members
from jaxcpi.formats.release import Release
from jaxcpi.models.mlp import Params, logistic
from jaxcpi.trainers.registry import Training, new_estimator
from jaxcpi.trainers.sizes import ESTIMATOR, SizePreset
from jaxcpi.trainers.trainer import (
    Capabilities,
    FleetRequest,
    ReleaseInfo,
    Releases,
    ShadowChunk,
    ShadowRequest,
    Trainer,
    TrainingSet,
    cells_of,
    check_for_estimator,
)

if TYPE_CHECKING:
    from jaxcpi.trainers.linear import Linear

AUDITED, STORED = 0.02, 0.1
"""How far from its optimum a model may be before its last step, in standard errors: in an audit, and in ``shadows``."""
MOST_CURVATURE = 1 << 25
"""How many numbers of Hessians are kept. A model whose own has more is fitted as any other estimator is."""
_MOST_REFERENCES = 64
# An audit draws its reference again if that lacks a class.
_TRIES = 8


class Optima(NamedTuple):
    """Models at their optimum, with a leading axis."""

    weights: np.ndarray
    """[models, outputs, inputs and the intercept]"""
    reference: np.ndarray
    """The model that each was stepped from, or -1."""
    steps: np.ndarray
    refitted: np.ndarray
    """Whether its steps fell short, so that scikit-learn fitted it."""


@dataclass(frozen=True, eq=False)
class ConvexTrainer:
    dataset: Dataset
    training: Training
    sizes: SizePreset = ESTIMATOR
    network: None = None

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(stored_network=logistic(self.dataset.outputs), linear_optimum=True)

    @cached_property
    def _linear(self) -> "Linear":
        """Only on demand, since importing scikit-learn takes as long as a thousand shadows do."""
        from jaxcpi.trainers.linear import Linear

        return Linear(self.dataset, self.training)

    @property
    def release_info(self) -> ReleaseInfo:
        return self._linear.host.release_info

    @property
    def settings(self) -> dict[str, Any]:
        return self._linear.host.settings

    @property
    def contents(self) -> list[np.ndarray]:
        return cells_of(self.dataset)

    def check(self, defense: Defense, proof: bool) -> None:
        check_for_estimator(defense, proof)

    def release(self, training_set: TrainingSet) -> Release:
        return self._linear.host.release(training_set)

    def fleet(self, request: FleetRequest) -> Releases:
        """All models start from one reference, so that nothing but their rows sets them apart, not even a residue."""
        job, mesh, outputs = request.job, request.runtime.mesh, _outputs(self.dataset)
        middles = make_members(np.tile([band.middle for band in self.dataset.bands], (_TRIES, 1)))

        def produce(todo: Member) -> Iterator[dict[str, np.ndarray]]:
            for found, inverse in (fit_references(job, one, outputs, mesh) for one in split(middles, 1)):  # noqa: B007
                if found.distance <= AUDITED:
                    break
            # Twins have the same rows, and so the same optimum.
            _, first, copies = np.unique(todo.draw, return_index=True, return_counts=True)
            members, nearest = select(todo, first), np.zeros(len(first), np.int32)
            stepped = Stepper(job, members, outputs, AUDITED, mesh).stream(References(found.weights, inverse), nearest)
            for chunk, own in beside(self._finished(job, members, stepped, nearest, AUDITED), copies):
                yield select(chunk._asdict(), np.repeat(np.arange(len(own)), own))

        stream = request.runtime.store(f"{request.name} {request.defense} optima", request.members, produce)
        found = Optima(
            **join(counted(stream, request.runtime.progress, f"Fitting {request.noun}", count(request.members)))
        )
        layer, given = params_of(found.weights, self.dataset)["layer0"], []
        for asked in request.asked:
            logits = np.reshape(asked.x, (asked.source.size, -1)) @ layer["kernel"] + layer["bias"][:, None]
            given.append(np.asarray(to_probabilities(logits)).reshape(len(logits), *asked.source.shape, -1))
        numbers = self._linear.numbers(found.weights) if request.whole else found.weights[:, 0, :0]
        return Releases(given, numbers, refitted=int(found.refitted.sum()))

    def shadows(self, request: ShadowRequest) -> Iterator[ShadowChunk]:
        job, runtime = request.job, request.runtime
        members = make_members(spread_rates(request.generator, self.dataset.bands, request.total))

        def produce(todo: Member) -> Iterator[dict[str, np.ndarray]]:
            references = select(members, slice(request.references))
            return (chunk._asdict() for chunk in self.optima(job, todo, references, runtime.mesh))

        for chunk, rates in beside(runtime.store("shadows", members, produce), members.rates):
            found = Optima(**chunk)
            status = np.where(found.refitted, Status.NOT_CONVERGED, Status.SOLVED)
            yield ShadowChunk(params_of(found.weights, self.dataset), rates, found.reference, status, found.steps)

    def optima(self, job: Job, members: Member, references: Member, mesh: Mesh) -> Iterator[Optima]:
        """The ``members``. Those among the ``references`` are trained from zero, and the others stepped from these."""
        (blocks, side), outputs = _hessian_shape(self.dataset), _outputs(self.dataset)
        numbers, most = np.asarray(members.number), min(_MOST_REFERENCES, MOST_CURVATURE // (blocks * side**2))
        kept = select(references, slice(most if numbers[-1] >= count(references) else 0))
        first, stepped = numbers < count(kept), numbers >= count(references)
        # A ridge stops after so few steps that its distance can still understate a rare category's error.
        tolerance = STORED if self.dataset.classes else AUDITED

        def trained(which: np.ndarray, found: Iterable[Descent]) -> Iterator[Optima]:
            return self._finished(job, select(members, which), found, np.full(which.sum(), -1), STORED)

        if count(kept):
            stepper = Stepper(job, select(members, stepped), outputs, tolerance, mesh)
            with stepper.compiling(count(kept)):
                found, inverse = fit_references(job, kept, outputs, mesh)
            yield from trained(first, [select(found, numbers[first])] * bool(first.any()))
        if (rest := ~first & ~stepped).any():
            yield from trained(rest, (own for own, _ in stream_fitted(job, select(members, rest), outputs, mesh)))
        if count(kept):
            members = select(members, stepped)
            nearest = _nearest(members.rates, kept.rates, found.distance <= STORED, self.dataset)
            chunks = stepper.stream(References(found.weights, inverse), nearest)
            yield from self._finished(job, members, chunks, nearest, tolerance)

    def _finished(
        self, job: Job, members: Member, found: Iterable[Descent], starts: np.ndarray, tolerance: float
    ) -> Iterator[Optima]:
        for chunk, (own, start) in beside(found, (members, starts)):
            weights, failed = np.array(chunk.weights), ~(chunk.distance <= tolerance)
            for place in np.flatnonzero(failed):
                weights[place] = self._linear.refit(*rows_of(job, select(own, place)))
            yield Optima(weights, np.where(failed, -1, start).astype(np.int32), chunk.steps, failed)


def make(dataset: Dataset, training: Training) -> Trainer:
    blocks, side = _hessian_shape(dataset)
    # The steps know no weights or offsets. With those, the estimator is fitted for every model, or refused.
    if blocks * side**2 <= MOST_CURVATURE and dataset.weights is None and dataset.offsets is None:
        return ConvexTrainer(dataset, training)
    from jaxcpi.trainers import estimator

    return estimator.make(dataset, replace(training, estimator=new_estimator("logistic", bool(dataset.classes))))


def params_of(weights: np.ndarray, dataset: Dataset) -> Params:
    """A fleet as that of ``models.mlp.logistic``. Of two classes, the first has zeros."""
    weights = np.pad(weights, ((0, 0), (dataset.outputs - weights.shape[1], 0), (0, 0)))
    return {"layer0": {"kernel": weights[:, :, :-1].swapaxes(1, 2), "bias": weights[:, :, -1]}}


def _nearest(rates: Any, references: Any, usable: Any, dataset: Dataset) -> np.ndarray:
    widths = np.array([band.high - band.low for band in dataset.bands])
    nearest, least = np.zeros(len(rates), np.int32), np.full(len(rates), np.inf)
    for place in np.flatnonzero(usable):
        gaps = (((rates - references[place]) / widths) ** 2).sum(axis=1)
        nearest[gaps < least], least = place, np.minimum(gaps, least)
    return nearest


def _outputs(dataset: Dataset) -> int:
    return dataset.outputs if dataset.outputs > 2 else 1


def _hessian_shape(dataset: Dataset) -> tuple[int, int]:
    return hessian_shape(_outputs(dataset), dataset.x[0].size + 1)
