"""Fitting one model on the host, and reading it. Worker processes import this module, so it needs no JAX."""

import threading
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from joblib import parallel_config

from jaxcpi.formats.columns import Columns
from jaxcpi.formats.forest.figures import Focus
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.objects.walk import StoredContents, stored_in
from jaxcpi.formats.sklearn.fitted import answers_of, blamed, quietly

if TYPE_CHECKING:
    from jaxcpi.data.dataset import Dataset

Fit = Callable[..., Any]
"""From inputs, their classes and a seed to an object with ``predict_proba`` or ``predict``. If the table has weights
or customers, it gets a ``RowRoles`` as a fourth argument."""
SPARE = 256
"""Numbers that no trial fit had, such as a rare category's, are summed into so many columns, by their names."""
# A backend may run tasks in threads, and a fit borrows the process's random generator and its output.
_ONE_AT_A_TIME = threading.RLock()


class RowRoles(NamedTuple):
    """What a fit knows of its rows besides their inputs and labels. Offsets travel with the inputs."""

    weights: np.ndarray | None = None
    customers: np.ndarray | None = None
    """Numbered from 0 in the order of the rows, since the table's own numbers would tell about the other rows."""


def roles_at(dataset: "Dataset", rows: np.ndarray) -> RowRoles:
    return RowRoles(
        None if dataset.weights is None else dataset.weights[rows],
        None if dataset.customers is None else pd.factorize(dataset.customers[rows])[0],
    )


NO_ROLES = RowRoles()


class Fitter(NamedTuple):
    fit: Fit
    values: np.ndarray
    """The classes, as the owner spells them. A regression has none."""
    columns: Columns | None
    names: Sequence[str] | None
    """Those of the inputs."""
    focus: Focus

    def __call__(self, x: Any, labels: np.ndarray, seed: int, roles: RowRoles = NO_ROLES) -> tuple[Any, Columns | None]:
        columns, more = self.columns, () if all(role is None for role in roles) else (roles,)
        if columns is not None:
            columns, x = columns.fitted_on(x)
        with blamed("could not be fitted"), _seeded(seed):
            return self.fit(x, self.values[labels] if len(self.values) else labels, seed, *more), columns

    def ask(self, fitted: Any, columns: Columns | None, x: Any) -> np.ndarray:
        return answers_of(fitted, x if columns is None else columns.recoded(x), self.values)

    def read(self, fitted: Any, rows: int) -> StoredContents:
        return stored_in(fitted, self.names, rows, self.focus)


@dataclass(frozen=True, eq=False)
class ReadRequest:
    """What to read off every model of a fleet."""

    asked: Any
    places: Mapping[Place, int] | None
    """Each stored number's column, or None if the attacker gets only answers."""

    def __sizeof__(self) -> int:
        """joblib sends an argument to a Dask cluster once if it is large, and else with every task."""
        return int(np.size(self.asked)) * 4


def fit_and_read(
    fitter: Fitter, reading: ReadRequest, x: Any, draws: Sequence[tuple[np.ndarray, np.ndarray, int, RowRoles]]
) -> tuple[np.ndarray, np.ndarray]:
    """The answers and the stored numbers for each draw of rows, labels and seed. A draw that repeats is fitted once."""
    found: list[tuple[np.ndarray, np.ndarray]] = []
    # A pipeline's own tasks would queue on the cluster behind fits that wait for this one.
    with _ONE_AT_A_TIME, parallel_config("sequential"), quietly():
        for place, (index, labels, seed, roles) in enumerate(draws):
            if place and _same(draws[place][:3], draws[place - 1][:3]):
                found.append(found[-1])
            elif len(fitter.values) and (labels == labels[0]).all():  # Most estimators refuse a single class.
                answers = np.eye(len(fitter.values), dtype=np.float32)[np.full(len(reading.asked), labels[0])]
                found.append((answers, lined_up({}, reading.places)))
            else:
                fitted, columns = fitter(x.take(index, axis=0), labels, seed, roles)
                numbers = {} if reading.places is None else fitter.read(fitted, len(index)).numbers
                found.append((fitter.ask(fitted, columns, reading.asked), lined_up(numbers, reading.places)))
    answers, numbers_by_model = map(np.stack, zip(*found, strict=True))
    return answers, numbers_by_model


def _same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    return all(map(np.array_equal, first, second))


def lined_up(numbers: Mapping[Place, float], places: Mapping[Place, int] | None) -> np.ndarray:
    """A number that is absent, or not finite, is 0."""
    if places is None:
        return np.zeros(0, np.float32)
    columns = [places[at] if at in places else len(places) + zlib.crc32(repr(at).encode()) % SPARE for at in numbers]
    values = np.nan_to_num(np.array(list(numbers.values()), float), nan=0, posinf=0, neginf=0).clip(-1e30, 1e30)
    return np.bincount(np.array(columns, int), values, len(places) + SPARE).astype(np.float32)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """For code that draws from NumPy's global generator. Its state is put back."""
    before = np.random.get_state()
    np.random.seed(seed)
    try:
        yield
    finally:
        np.random.set_state(before)
