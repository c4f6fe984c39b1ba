"""Fleets of scikit-learn-style estimators, fitted on the host's cores and seen only through their answers."""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.fleet.mesh import count, split
from jaxcpi.fleet.recipe import NO_DEFENSE, Defense
from jaxcpi.fleet.train import Job, Member, member_rows
from jaxcpi.study.lab import Lab

_MODELS_PER_TASK = 8

_draws = jax.jit(jax.vmap(member_rows, (None, 0)))


def check_estimator(estimator: Any, defense: Defense = NO_DEFENSE, proof: bool = False) -> None:
    if isinstance(estimator, type) or not all(hasattr(estimator, method) for method in ("fit", "predict")):
        raise InputError(
            f"estimator= takes an object with fit and predict, such as LogisticRegression(), not {estimator!r}."
        )
    # Under a proof, hardening only clears untrained weights, which an estimator does not have.
    if defense.update is not None or defense.inputs is not None or (defense.harden is not None and not proof):
        raise InputError("This defense works inside a neural network's training. With an estimator, use equalize.")


def takes_columns(estimator: Any) -> bool:
    """A pipeline that picks or encodes columns itself gets the raw ones. Anything else gets encoded inputs."""
    steps = [step for _, step in getattr(estimator, "steps", ())[:-1]]
    raw = ("ColumnTransformer", "OneHotEncoder", "OrdinalEncoder", "TargetEncoder", "FunctionTransformer")
    return any(
        takes_columns(step) or any(kind.__name__ in raw for kind in type(step).__mro__) or not _from_sklearn(step)
        for step in steps
        if step not in (None, "passthrough")
    )


def _from_sklearn(step: Any) -> bool:
    return type(step).__module__.startswith(("sklearn.", "imblearn."))


def raw_columns(dataset: Dataset) -> pd.DataFrame:
    assert dataset.table is not None
    return dataset.table.frame[list(dataset.columns)].iloc[dataset.rows].reset_index(drop=True)


def fit_one(estimator: Any, x: Any, labels: np.ndarray, seed: int) -> Any:
    """A fitted copy, with a seed of its own: models that all shared one would be easier to tell apart."""
    from sklearn.base import clone

    copy = clone(estimator, safe=False)
    if hasattr(copy, "get_params"):
        copy.set_params(**{name: seed for name in copy.get_params() if name.split("__")[-1] == "random_state"})
    try:
        copy.fit(x, labels)
    except Exception as error:
        raise InputError(f"The estimator could not be fitted ({type(error).__name__}: {error}).") from error
    return copy


def answers_of(fitted: Any, x: Any, present: np.ndarray, classes: int) -> np.ndarray:
    """Probabilities for all classes, from an estimator that was fitted on the ``present`` ones, numbered from 0."""
    answers = np.zeros((len(x), classes), np.float32)
    if hasattr(fitted, "predict_proba"):
        answers[:, present] = fitted.predict_proba(x)
    elif hasattr(fitted, "decision_function"):
        margins = np.asarray(fitted.decision_function(x))
        margins = np.column_stack([np.zeros(len(x)), margins]) if margins.ndim == 1 else margins
        raised = np.exp(margins - margins.max(axis=1, keepdims=True))
        answers[:, present] = raised / raised.sum(axis=1, keepdims=True)
    else:
        answers[np.arange(len(x)), present[np.asarray(fitted.predict(x), int)]] = 1
    return answers


def _fit_and_ask(estimator: Any, x: Any, asked: Any, classes: int, draws: Any, seeds: np.ndarray) -> np.ndarray:
    answers = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # One warning would come back from each of a thousand fits.
        for index, labels, seed in zip(*draws, seeds.tolist(), strict=True):
            present, numbered = np.unique(labels, return_inverse=True)
            fitted = fit_one(estimator, x.iloc[index] if hasattr(x, "iloc") else x[index], numbered, seed)
            answers.append(answers_of(fitted, asked, present, classes))
    return np.stack(answers)


def fit_estimators(
    lab: Lab, job: Job, test: np.ndarray, members: Member
) -> Iterator[tuple[list[np.ndarray], np.ndarray]]:
    """For each chunk of members, their answers to each secret's queries, and to the test rows."""
    from joblib import Parallel, cpu_count, delayed

    dataset, estimator = lab.dataset, lab.settings.estimator
    shapes = [queries.source.shape for queries in lab.queries] + [(1, len(test))]
    if dataset.table is not None and takes_columns(estimator):
        x = raw_columns(dataset)
        asked = pd.concat([*_raw_queries(lab, x), x.iloc[test]], ignore_index=True)
    else:
        x = dataset.x.reshape(len(dataset.x), -1)
        asked = np.concatenate([*(np.reshape(q.x, (-1, x.shape[1])) for q in lab.queries), x[test]])
    base = int(jax.random.bits(job.key, dtype=np.uint32))
    job = job._replace(defense=job.defense._replace(harden=None, answers=None))

    def task(chunk: Member) -> Any:
        seeds = (base + np.asarray(chunk.number, np.int64) * 2_654_435_761) % 2**31
        draws = tuple(map(np.asarray, _draws(job, chunk)))
        return delayed(_fit_and_ask)(estimator, x, asked, len(dataset.classes), draws, seeds)

    workers = min(cpu_count(), -(-count(members) // _MODELS_PER_TASK))
    ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
    for answers in Parallel(workers, return_as="generator")(map(task, split(members, _MODELS_PER_TASK))):
        parts = zip(np.split(answers, ends, axis=1), shapes, strict=True)
        *queried, tested = (part.reshape(len(answers), *shape, -1) for part, shape in parts)
        yield queried, tested


def _raw_queries(lab: Lab, frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    for group, queries in zip(lab.dataset.groups, lab.queries, strict=True):
        rows, *donors = np.asarray(queries.source)
        yield frame.iloc[rows]
        for donor in donors:
            yield frame.iloc[rows].assign(**{str(group.column): frame[group.column].iloc[donor].array})
