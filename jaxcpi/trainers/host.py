"""Fleets that are fitted one model at a time, on the host's cores."""

import hashlib
import zlib
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import Any

import jax
import numpy as np
import pandas as pd
from joblib import delayed

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.encoder import Scaled
from jaxcpi.data.groups import strata_of
from jaxcpi.data.trial import trial_rows
from jaxcpi.fleet.gradients import to_probabilities
from jaxcpi.fleet.mesh import alone, count, counted, join, split
from jaxcpi.fleet.recipe import Defense
from jaxcpi.fleet.row_draws import draw_training_rows
from jaxcpi.fleet.train import Job, Member
from jaxcpi.formats.columns import Columns
from jaxcpi.formats.forest.figures import Focus
from jaxcpi.formats.native import library_for
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.objects.training_rows import Removal, RowFinder, numbers_of, without_rows
from jaxcpi.formats.release import release_fields
from jaxcpi.formats.sklearn.fitted import library_of, parts_of, quietly
from jaxcpi.formats.sklearn.release import EstimatorRelease
from jaxcpi.formats.steps import unwrapped
from jaxcpi.tables.own import own_names
from jaxcpi.trainers.fitting import Fit, Fitter, ReadRequest, fit_and_read, roles_at
from jaxcpi.trainers.input_forms import InputForm, class_values, inputs_in, own_labels
from jaxcpi.trainers.registry import Training
from jaxcpi.trainers.side_by_side import HeldOutFit, answers_in_turn, fit_and_answer
from jaxcpi.trainers.sizes import ESTIMATOR, SizePreset
from jaxcpi.trainers.trainer import (
    PUBLIC_SEED,
    Capabilities,
    FleetRequest,
    QueryRows,
    ReleaseInfo,
    Releases,
    ShadowChunk,
    ShadowRequest,
    TrainingSet,
    cells_of,
    check_for_estimator,
)
from jaxcpi.trainers.trial import TrialFit, try_out
from jaxcpi.trainers.workers import in_workers, start_workers, worker_count, workers_are_local

_MOST_MODELS_PER_TASK, _TASKS_PER_WORKER = 8, 6
# On fewer rows threads gain little, and on a busy machine they wait for each other a hundred times as long.
_ROWS_FOR_THREADS = 50_000
_ASKED_OWN_ROWS = 500
_ENCODED = InputForm(None)


@dataclass(frozen=True, kw_only=True, eq=False)
class HostTrainer:
    dataset: Dataset
    fitter: Fitter
    bare: bool
    x: Any
    """All rows, as the fitter takes them."""
    trial: TrialFit
    release_info: ReleaseInfo
    settings: dict[str, Any]
    last_fit: Callable[..., Any] | None = None
    """For the model that is handed over, if that differs. It also takes ``one_thread``."""
    sizes: SizePreset = ESTIMATOR
    capabilities: Capabilities = Capabilities()  # noqa: RUF009
    network: None = None

    @property
    def contents(self) -> list[np.ndarray]:
        return cells_of(self.dataset)

    def check(self, defense: Defense, proof: bool) -> None:
        check_for_estimator(defense, proof)

    def fleet(self, request: FleetRequest) -> Releases:
        (releases,) = self.fleets_in_turn([request])
        return releases

    def fleets_in_turn(self, requests: Sequence[FleetRequest]) -> Generator[Releases, None, None]:
        """The workers get all fleets' fits as one queue, so they go on while the caller reads a finished fleet."""
        queue: list[Iterator[Any]] = []

        def produce(request: FleetRequest, members: Member) -> Iterator[Any]:
            chunks = list(split(members, _models_per_task(count(members), request.job.recipe.rows)))
            queue.append(map(self._task_maker(request), chunks))
            return (self._by_question(request, *next(results)) for _ in chunks)

        def stored(request: FleetRequest) -> Iterator[Any]:
            # Another release of a library may store other numbers.
            layout = zlib.crc32(repr(list(self.trial.places)).encode()) if request.whole else "answers"
            name = f"{request.name} {request.defense} {layout}"
            return request.runtime.store(name, request.members, partial(produce, request))

        streams = list(map(stored, requests))
        with closing(in_workers(chain(*queue)) if queue else (each for each in queue)) as results:
            for each, stream in zip(requests, streams, strict=True):
                title = f"Fitting {each.noun}"
                yield Releases(*join(counted(stream, each.runtime.progress, title, count(each.members))))
            next(results, None)  # Workers whose queue was read to its end stay for the next one.

    def release(self, training_set: TrainingSet) -> EstimatorRelease:
        dataset, large = training_set.dataset, len(training_set.index) >= _ROWS_FOR_THREADS
        fitter = (
            self.fitter._replace(fit=partial(self.last_fit, one_thread=not large)) if self.last_fit else self.fitter
        )
        if fitter.columns is None:
            fitter = fitter._replace(names=_encoded_names(dataset))
        x = (inputs_in(None, dataset) if fitter.columns is None else self.x).take(training_set.index, axis=0)
        seed = self._seed_for(training_set)
        with quietly(threads=None if large else 1):
            labels = own_labels(dataset, training_set.index, training_set.labels)
            fitted, columns = fitter(x, labels, seed, roles_at(dataset, training_set.index))
            removal = self._without_rows(fitter, fitted, columns, training_set)
        fitted = removal.fitted
        # XGBoost refuses a frame that lists a category which it has not met.
        fewer = columns is not None and any(
            len(k.categories) < len(x[n].cat.categories) for n, k in columns.categories.items()
        )
        return EstimatorRelease(
            fitted=fitted,
            values=fitter.values,
            columns=columns,
            bare=self.bare and not (fewer and "xgboost" in map(library_of, parts_of(fitted))),
            stored=fitter.read(fitted, len(x)),
            rows_removed=removal.removed,
            rows_held=removal.remaining,
            **release_fields(dataset),
        )

    def held_out_answers(self, fits: Iterable[HeldOutFit]) -> Generator[np.ndarray, None, None]:
        """Small fits run side by side on the workers. A large one keeps the cores busy with its own threads."""
        if len(self.dataset.y) >= 2 * _ROWS_FOR_THREADS:
            return answers_in_turn(self, fits)

        def task(training_set: TrainingSet, rows: np.ndarray) -> Any:
            dataset, index = training_set.dataset, training_set.index
            x = inputs_in(None, dataset) if self.fitter.columns is None else self.x
            labels, seed = own_labels(dataset, index, training_set.labels), self._seed_for(training_set)
            return delayed(fit_and_answer)(
                self.fitter, x.take(index, axis=0), labels, seed, roles_at(dataset, index), x.take(rows, axis=0)
            )

        return in_workers(task(*fit) for fit in fits)

    def warm_up(self) -> None:
        start_workers(self.fitter)

    def _seed_for(self, training_set: TrainingSet) -> int:
        """A release may tell its seed. One that follows from the selected rows alone tells nothing else."""
        if self.release_info.known_seed:
            return PUBLIC_SEED
        digest = hashlib.sha256(np.ascontiguousarray(training_set.dataset.x[training_set.index]).data).digest()
        return int.from_bytes(digest[:4]) >> 1

    def _without_rows(self, fitter: Fitter, fitted: Any, columns: Columns | None, training_set: TrainingSet) -> Removal:
        if library_for(unwrapped(fitted)) is not None:  # A boosted model is its trees, and nothing else.
            return Removal(fitted, (), ())
        dataset, index = training_set.dataset, training_set.index
        x = inputs_in(None, dataset) if fitter.columns is None else self.x
        asked = cache(lambda: x.take(np.append(trial_rows(dataset, 0), index[:_ASKED_OWN_ROWS]), axis=0))
        finder = RowFinder(numbers_of(x) if isinstance(x, pd.DataFrame) else x, index, dataset.y[index])
        return without_rows(fitted, finder, lambda model: fitter.ask(model, columns, asked()))

    def shadows(self, request: ShadowRequest) -> Iterator[ShadowChunk]:
        raise TypeError("A fleet of fitted objects cannot be stored.")

    def _task_maker(self, request: FleetRequest) -> Callable[[Member], Any]:
        x, local = self.x, workers_are_local()
        if isinstance(x, pd.DataFrame):
            asked = pd.concat([part for each in request.asked for part in self._raw(each, x)], ignore_index=True)
        else:
            asked = np.concatenate([np.reshape(each.x, (-1, x.shape[1])) for each in request.asked])
        reading = ReadRequest(asked, self.trial.places if request.whole else None)
        base = int(alone(_random_word)(request.job.key))

        def task(chunk: Member) -> Any:
            # Where twins would differ only in the order of their rows, they get the same order, and are fitted once.
            own = chunk.number if self.trial.seed_matters and not self.release_info.known_seed else chunk.draw
            index, labels = _draws(request.job, chunk._replace(number=own))
            seeds = (
                np.full(len(own), PUBLIC_SEED)
                if self.release_info.known_seed
                else (base + np.asarray(own, np.int64) * 2_654_435_761) % 2**31
            )
            rows, labels = x, own_labels(self.dataset, index, labels)
            roles = [roles_at(self.dataset, each) for each in index]
            # A local worker is sent the rows that it needs. A cluster knows the table again, and keeps its copy.
            if local and index.size < 2 * len(x):
                used, places = np.unique(index, return_inverse=True)
                rows, index = x.take(used, axis=0), places.reshape(index.shape)
            return delayed(fit_and_read)(
                self.fitter, reading, rows, list(zip(index, labels, seeds.tolist(), roles, strict=True))
            )

        return task

    def _by_question(
        self, request: FleetRequest, answers: np.ndarray, numbers: np.ndarray
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """A task's result, with the answers to each of the request's sets of rows apart."""
        if (target := self.dataset.target) is not None:
            answers = np.asarray(to_probabilities(target.scaled(answers)))
        shapes = [each.source.shape for each in request.asked]
        parts = np.split(answers, np.cumsum([np.prod(shape) for shape in shapes])[:-1], axis=1)
        return [part.reshape(len(answers), *shape, -1) for part, shape in zip(parts, shapes, strict=True)], numbers

    def _raw(self, asked: QueryRows, frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
        assert self.fitter.columns is not None
        rows, *donors = asked.source
        yield frame.iloc[rows]
        for donor in donors:
            switched = frame.iloc[rows].copy()
            for column in self.fitter.columns.made_from(str(asked.column)):
                switched[column] = frame[column].iloc[donor].array
            yield switched


def host_trainer(dataset: Dataset, training: Training, fit: Fit, form: InputForm = _ENCODED) -> HostTrainer:
    """A trainer that calls ``fit(x, y, seed)`` for every model. By default, ``x`` is the encoder's matrix."""
    x, columns = inputs_in(form.columns, dataset), form.columns
    names = _encoded_names(dataset) if columns is None else list(map(str, x.columns))
    cuts = _cuts(dataset, x, names)
    for column, cut in training.cuts:
        for name, value in _cut_of_inputs(dataset, columns, column, cut):
            cuts.setdefault(name, []).append(value)
    focus = Focus(cuts, _secret_columns(dataset) if training.trees_together else ())
    fitter = Fitter(fit, class_values(dataset), columns, names, focus)
    trial = try_out(fitter, x, dataset)
    known = training.known_seed or trial.holds_seed or (False if trial.seed_matters else None)
    places = list(trial.places)

    def place(column: int) -> Place:
        return places[column] if column < len(places) else Place("", "model", "numbers that few models have")

    return HostTrainer(
        dataset=dataset,
        fitter=fitter,
        bare=form.bare,
        x=x,
        trial=trial,
        release_info=ReleaseInfo(("answers", "numbers", "aligned"), place, known, trial.constants, tuple(trial.unread)),
        settings={"model": training.name, "estimator": training.name, "own": None, "hidden": None},
    )


def _models_per_task(models: int, rows: int) -> int:
    """Few enough that the workers finish together. The number is even, which keeps twins in one task."""
    if rows >= _ROWS_FOR_THREADS:
        return 2
    return min(2 * max(models // (2 * _TASKS_PER_WORKER * worker_count()), 1), _MOST_MODELS_PER_TASK)


def _random_word(key: Any) -> Any:
    return jax.random.bits(key, dtype=np.uint32)


def _draws(job: Job, members: Member) -> tuple[np.ndarray, np.ndarray]:
    index, labels = map(np.stack, zip(*draw_training_rows(job, members), strict=True))
    return index, labels


def _encoded_names(dataset: Dataset) -> list[str] | None:
    return None if dataset.encoder is None else list(dataset.encoder.input_names)


def _secret_columns(dataset: Dataset) -> list[str]:
    """As the table spells them, and as the owner's frame does."""
    if dataset.table is None:
        return []
    named = [group.column for group in dataset.groups if group.column in dataset.columns]
    return list(dict.fromkeys([*named, *(str(own_names(dataset.table)[column]) for column in named)]))


def _cut_of_inputs(dataset: Dataset, columns: Columns | None, column: str, cut: float) -> list[tuple[str, float]]:
    """A value in a column of numbers, as the estimator's inputs name it and scale it."""
    if columns is not None:
        return [(str(name), cut) for name in columns.made_from(column)]
    parts = dataset.encoder.parts if dataset.encoder else ()
    return [(column, (cut - at.mean) / at.scale) for at in parts if isinstance(at, Scaled) and at.name == column]


def _cuts(dataset: Dataset, x: Any, names: Any) -> dict[str, list[float]]:
    """For a secret such as ``age>50``, where its input parts one stratum from the next."""
    cuts: dict[str, list[float]] = {}
    for secret, group in enumerate(dataset.groups):
        if (
            dataset.table is None
            or group.column not in dataset.columns
            or dataset.table.kinds[group.column] != "number"
        ):
            continue
        name = str(own_names(dataset.table)[group.column]) if isinstance(x, pd.DataFrame) else group.column
        if name not in names:
            continue
        column = x.iloc[:, names.index(name)] if isinstance(x, pd.DataFrame) else x[:, names.index(name)]
        numbers = pd.to_numeric(pd.Series(column), errors="coerce").to_numpy(float)
        # Of the rows that the secret speaks of.
        spoken = np.flatnonzero(~np.isnan(group.cells))
        values, first = np.unique(numbers[spoken], return_index=True)
        turns = np.flatnonzero(np.diff(strata_of(dataset.groups, dataset.cell)[secret][spoken[first]]))[:16]
        cuts.setdefault(name, []).extend(cut for cut in (values[turns] + values[turns + 1]) / 2 if np.isfinite(cut))
    return cuts
