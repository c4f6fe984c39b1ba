"""Fleets that are fitted one model at a time, on the host's cores."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd
from joblib import Parallel, cpu_count, delayed

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.fleet.mesh import count, counted, join, split
from jaxcpi.fleet.recipe import Defense
from jaxcpi.fleet.train import Member, member_rows
from jaxcpi.formats.estimator import EstimatorRelease
from jaxcpi.formats.fitted import quietly
from jaxcpi.formats.release import signature
from jaxcpi.tables.own import own_names
from jaxcpi.trainers.fitting import fit_and_ask, fit_one, restore_settings
from jaxcpi.trainers.inputs import class_values, inputs_of
from jaxcpi.trainers.trainer import Asked, Order, Picked, Releases

_MODELS_PER_TASK = 8
_draws = jax.jit(jax.vmap(member_rows, (None, 0)))


@dataclass(frozen=True, eq=False)
class HostTrainer:
    dataset: Dataset
    estimator: Any
    settings: dict[str, Any]
    cost: str = "estimator"
    network: None = None
    _seed_matters: dict[int, bool] = field(default_factory=dict)
    """By the number of rows."""

    @property
    def contents(self) -> list[np.ndarray]:
        """A pipeline may get the raw columns, which hold more than their encoding."""
        table, columns = self.dataset.table, list(self.dataset.columns)
        return [] if table is None else [pd.util.hash_pandas_object(table.frame[columns], index=False).to_numpy()]

    def check(self, defense: Defense, proof: bool) -> None:
        # Under a proof, hardening only clears untrained weights, which an estimator does not have.
        if defense.update is not None or defense.inputs is not None or (defense.harden is not None and not proof):
            raise InputError("This defense works inside a neural network's training. With an estimator, use equalize.")

    def fleet(self, order: Order) -> Releases:
        stream = order.store(f"{order.name} {order.defense}", order.members, partial(self._fit, order))
        queried, tested = join(counted(stream, order.progress, f"Fitting {order.noun}", count(order.members)))
        return Releases([*queried, tested])

    def release(self, picked: Picked) -> EstimatorRelease:
        x, values = inputs_of(self.estimator, picked.dataset), class_values(picked.dataset)
        raw, rows = isinstance(x, pd.DataFrame), x.take(picked.index, axis=0)
        with quietly():
            # The rows' old numbers would say something about the others.
            rows, seed = rows.reset_index(drop=True) if raw else rows, int(picked.generator.integers(2**31))
            fitted = fit_one(self.estimator, rows, values[picked.labels], seed)
            restore_settings(fitted, self.estimator)
        columns, named = list(x.columns) if raw else None, self.settings["own"] is None
        return EstimatorRelease(fitted=fitted, values=values, columns=columns, named=named, **signature(picked.dataset))

    def _fit(self, order: Order, members: Member) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
        estimator, x, values = self.estimator, inputs_of(self.estimator, self.dataset), class_values(self.dataset)
        if isinstance(x, pd.DataFrame):
            asked = pd.concat([part for each in order.asked for part in self._raw(each, x)], ignore_index=True)
        else:
            asked = np.concatenate([np.reshape(each.x, (-1, x.shape[1])) for each in order.asked])
        base = int(jax.random.bits(order.job.key, dtype=np.uint32))
        job = order.job._replace(defense=order.job.defense._replace(harden=None, answers=None))

        def task(chunk: Member) -> Any:
            index, labels = map(np.asarray, _draws(job, chunk))
            # Where the seed makes no difference, twins get the same one, and are then fitted once.
            if (rows := index.shape[1]) not in self._seed_matters:
                pair = fit_and_ask(estimator, x, values, asked, [(index[0], labels[0], seed) for seed in (1, 2)])
                self._seed_matters[rows] = not np.array_equal(*pair) or (labels[0] == labels[0, 0]).all()
            seeds = (base + self._seed_matters[rows] * np.asarray(chunk.number, np.int64) * 2_654_435_761) % 2**31
            # A worker is sent the rows that it needs, not the table.
            used, places = np.unique(index, return_inverse=True)
            draws = list(zip(places.reshape(index.shape), labels, seeds.tolist(), strict=True))
            return delayed(fit_and_ask)(estimator, x.take(used, axis=0), values, asked, draws)

        shapes = [each.source.shape for each in order.asked]
        ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
        workers = Parallel(cpu_count(), return_as="generator", batch_size=1, max_nbytes=None)
        for answers in workers(map(task, split(members, _MODELS_PER_TASK))):
            parts = zip(np.split(answers, ends, axis=1), shapes, strict=True)
            *queried, tested = (part.reshape(len(answers), *shape, -1) for part, shape in parts)
            yield queried, tested

    def _raw(self, asked: Asked, frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
        assert self.dataset.table is not None
        rows, *donors = asked.source
        yield frame.iloc[rows]
        for donor in donors:
            switched, column = frame.iloc[rows].copy(), own_names(self.dataset.table)[str(asked.column)]
            switched[column] = frame[column].iloc[donor].array
            yield switched
