"""Fleets of scikit-learn-style estimators, fitted on the host's cores and seen only through their answers.

scikit-learn takes a second to import, so this module loads it only once there is an estimator.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.encoder import Encoder
from jaxcpi.errors import InputError
from jaxcpi.fleet.mesh import split
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense
from jaxcpi.fleet.train import Job, Member, member_rows
from jaxcpi.study.estimator_inputs import class_values, inputs_of, own_names
from jaxcpi.study.lab import Lab
from jaxcpi.study.named_estimators import resolve

_MODELS_PER_TASK = 8

_draws = jax.jit(jax.vmap(member_rows, (None, 0)))


class Fitted(NamedTuple):
    """The one estimator that is shared."""

    estimator: Any
    values: np.ndarray
    """The data set's classes, as the estimator knows them."""
    columns: list[Any] | None
    """The raw columns that it takes, or None if it takes the encoder's matrix."""

    def answers(self, x: Any) -> np.ndarray:
        from jaxcpi.study.fitting import answers_of, quietly

        with quietly():
            return answers_of(self.estimator, x, self.values)

    def for_user(self, encoder: Encoder | None) -> Any:
        """An estimator that takes the user's raw frame. Images it takes flattened."""
        from jaxcpi.study.encoding_step import with_encoding

        return self.estimator if self.columns is not None or encoder is None else with_encoding(self.estimator, encoder)


def check_estimator(estimator: Any, defense: Defense = NO_DEFENSE, proof: bool = False) -> None:
    estimator = resolve(estimator)
    if isinstance(estimator, type) or not all(hasattr(estimator, method) for method in ("fit", "predict")):
        given = f"the class {estimator.__name__}" if isinstance(estimator, type) else f"a {type(estimator).__name__}"
        raise InputError(f"estimator= takes an object with fit and predict, such as LogisticRegression(), not {given}.")
    last = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
    if hasattr(last, "__sklearn_tags__") and last.__sklearn_tags__().estimator_type not in ("classifier", None):
        raise InputError(f"{type(last).__name__} is not a classifier, and only classifiers are audited.")
    # Under a proof, hardening only clears untrained weights, which an estimator does not have.
    if defense.update is not None or defense.inputs is not None or (defense.harden is not None and not proof):
        raise InputError("This defense works inside a neural network's training. With an estimator, use equalize.")


def fit_shared(
    estimator: Any, dataset: Dataset, index: np.ndarray, labels: np.ndarray, seed: int
) -> tuple[Fitted, Any]:
    """A copy that is fitted on the rows at ``index``, and all rows in the form that it takes."""
    from jaxcpi.study.fitting import fit_one, quietly, restore_settings

    estimator = resolve(estimator)
    x, values = inputs_of(estimator, dataset), class_values(dataset)
    raw, rows = isinstance(x, pd.DataFrame), x.take(index, axis=0)
    with quietly():
        # The rows' old numbers would say something about the others.
        fitted = fit_one(estimator, rows.reset_index(drop=True) if raw else rows, values[labels], seed)
        restore_settings(fitted, estimator)
    return Fitted(fitted, values, list(x.columns) if raw else None), x


def fit_estimators(
    lab: Lab, job: Job, test: np.ndarray, members: Member
) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
    """For each chunk of members, their answers to each secret's queries, and to the test rows."""
    from joblib import Parallel, cpu_count, delayed

    from jaxcpi.study.fitting import fit_and_ask

    estimator = resolve(lab.settings.estimator)
    x, values = inputs_of(estimator, lab.dataset), class_values(lab.dataset)
    if isinstance(x, pd.DataFrame):
        asked = pd.concat([*_raw_queries(lab, x), x.iloc[test]], ignore_index=True)
    else:
        asked = np.concatenate([*(np.reshape(q.x, (-1, x.shape[1])) for q in lab.queries), x[test]])
    base = int(jax.random.bits(job.key, dtype=np.uint32))
    job = job._replace(defense=job.defense._replace(harden=None, answers=None))

    def task(chunk: Member) -> Any:
        index, labels = map(np.asarray, _draws(job, chunk))
        # Where the seed makes no difference, twins get the same one, and are then fitted once.
        if (probe := ("seed matters", index.shape[1])) not in lab.cache:
            pair = fit_and_ask(estimator, x, values, asked, [(index[0], labels[0], seed) for seed in (1, 2)])
            lab.cache[probe] = not np.array_equal(*pair) or (labels[0] == labels[0, 0]).all()
        seeds = (base + lab.cache[probe] * np.asarray(chunk.number, np.int64) * 2_654_435_761) % 2**31
        # A worker is sent the rows that it needs, not the table.
        used, places = np.unique(index, return_inverse=True)
        draws = list(zip(places.reshape(index.shape), labels, seeds.tolist(), strict=True))
        return delayed(fit_and_ask)(estimator, x.take(used, axis=0), values, asked, draws)

    shapes = [queries.source.shape for queries in lab.queries] + [(1, len(test))]
    ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
    workers = Parallel(cpu_count(), return_as="generator", batch_size=1, max_nbytes=None)
    for answers in workers(map(task, split(members, _MODELS_PER_TASK))):
        parts = zip(np.split(answers, ends, axis=1), shapes, strict=True)
        *queried, tested = (part.reshape(len(answers), *shape, -1) for part, shape in parts)
        yield queried, tested


def _raw_queries(lab: Lab, frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    assert lab.dataset.table is not None
    names = own_names(lab.dataset.table)
    for group, queries in zip(lab.dataset.groups, lab.queries, strict=True):
        rows, *donors = np.asarray(queries.source)
        yield frame.iloc[rows]
        for donor in donors:
            switched, column = frame.iloc[rows].copy(), names[str(group.column)]
            switched[column] = frame[column].iloc[donor].array
            yield switched
