"""A few small fits before the long work: whether a model can be fitted at all, and what it then stores."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.trial import trial_rows
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.sklearn.fitted import quietly
from jaxcpi.trainers.fitting import Fitter, roles_at
from jaxcpi.trainers.input_forms import own_labels

_ASKED = 200


class TrialFit(NamedTuple):
    places: dict[Place, int]
    constants: dict[Place, float]
    """The numbers that are the same for other rows."""
    unread: list[str]
    seed_matters: bool
    holds_seed: bool
    """Whether a release tells the seed that it was fitted with."""


def try_out(fitter: Fitter, x: Any, dataset: Dataset) -> TrialFit:
    """Raises ``InputError`` if the model cannot be fitted or asked."""
    found = []
    with quietly():
        for number, seed in ((0, 1), (0, 2), (1, 1)):
            rows = trial_rows(dataset, number)
            labels = own_labels(dataset, rows, dataset.labels[rows])
            fitted, columns = fitter(x.take(rows, axis=0), labels, seed, roles_at(dataset, rows))
            answers = fitter.ask(fitted, columns, x.take(rows[:_ASKED], axis=0))
            found.append((answers, fitter.read(fitted, len(rows))))
    (answers, first), (again, reseeded), (_, other) = found
    places = {at: column for column, at in enumerate(first.numbers | reseeded.numbers | other.numbers)}
    large = [at for at, shape in first.summarized.items() if other.summarized.get(at) == shape]
    return TrialFit(
        places=places,
        constants={
            at: value
            for at, value in first.numbers.items()
            if other.numbers.get(at) == value and not _is_whole_threshold(at, value)
        },
        unread=list(
            dict.fromkeys([*first.unread, *other.unread, *(f"{at.words}, a very large array" for at in large)])
        ),
        seed_matters=not (np.array_equal(answers, again) and _same(first.numbers, reseeded.numbers)),
        holds_seed=first.seeds != reseeded.seeds or any(map(np.isnan, first.seeds.values())),
    )


def _is_whole_threshold(at: Place, value: float) -> bool:
    """XGBoost parts an input's values from its gaps just above a whole number, such as 2.00001. That is no figure."""
    return ".trees[" in at.path and 0 < abs(value - np.rint(value)) < 2e-5


def _same(first: Mapping[Place, float], second: Mapping[Place, float]) -> bool:
    return list(first) == list(second) and np.array_equal(list(first.values()), list(second.values()), equal_nan=True)
