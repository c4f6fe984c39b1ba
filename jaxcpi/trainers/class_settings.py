"""Settings that treat the classes unevenly: class weights, priors, bagging fractions and decision thresholds.

Owners often work these out from the label's shares, and a model that stores one then states the label's rate. Such a
setting is worked out anew from each model's own rows.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import secret_columns
from jaxcpi.formats.allowed import two_digits
from jaxcpi.formats.sklearn.fitted import settings_of
from jaxcpi.trainers.input_forms import class_values

_FRACTIONS = ("pos_bagging_fraction", "neg_bagging_fraction")
_WEIGHTS = ("scale_pos_weight", "class_weight", "class_weights", *_FRACTIONS)
_SHARES = ("priors", "class_prior", "base_score")
_AUTOMATIC = ("is_unbalance", "auto_class_weights", "class_weight")
_NEAR = 0.1
"""On the logarithm's scale. It is wide enough for a figure that was rounded, or worked out on a training split."""
_LOOSELY_NEAR = 0.4
"""Where the label's rate is the secret. It also covers a figure that was worked out on an earlier table."""


class ClassRule(NamedTuple):
    """A setting that is each class's share of the rows, to a power."""

    name: str
    power: float
    values: np.ndarray
    """The classes, in the setting's order."""
    keys: tuple[Any, ...] | None
    """Those of a setting that is a mapping."""
    place: int | None
    """For a setting of one number, the class that it is about."""
    unit: int | None
    """The class whose weight is 1, if any."""
    weighted: bool
    """Whether the shares are those of the rows' weights."""

    def worked_out(self, y: np.ndarray, weights: np.ndarray | None = None) -> Any:
        shares = np.average(y[:, None] == self.values, axis=0, weights=weights if self.weighted else None)
        shares = np.maximum(shares, 1 / len(y))
        numbers, kind = shares**self.power, self.name.rpartition("__")[2]
        if kind in _SHARES:
            numbers = numbers / numbers.sum()
        else:
            numbers = numbers / (numbers @ shares if self.unit is None else numbers[self.unit])
        if self.keys is not None:
            return dict(zip(self.keys, numbers.tolist(), strict=True))
        if self.place is None:
            return numbers.tolist()
        return float(min(numbers[self.place], 1) if kind in _FRACTIONS else numbers[self.place])


@dataclass
class SettingsReview:
    rules: list[ClassRule] = field(default_factory=list)
    changes: dict[str, Any] = field(default_factory=dict)
    """New values for the estimator that every fit is copied from, so that it holds no figure of the table."""
    notes: list[str] = field(default_factory=list)
    violations: list[str] = field(default_factory=list)

    def keep(self, name: str, value: Any, dataset: Dataset, from_file: bool) -> Any:
        """Judge a setting that does not follow the label's shares. Returns its value, which may be rounded."""
        numbers = np.array(list(value.values()) if isinstance(value, Mapping) else value, float)
        if _has_digits(numbers, 2):
            self.notes.append(
                f"{name} is kept as you gave it. If you chose it from this table, it tells about the table."
            )
            return value
        if from_file and not label_is_secret(dataset):
            self.notes.append(f"{name} is rounded to two digits, since its exact value may come from the old rows.")
        else:
            where = " Then fit the old model again." if from_file else ""
            self.violations.append(
                f"{name} looks worked out from rows, in a way that jaxcpi cannot repeat. "
                f"Round it to a figure that you would publish, or leave it out.{where}"
            )
        return np.vectorize(two_digits)(numbers).tolist() if from_file else value

    def note_rule(self, name: str) -> None:
        self.notes.append(f"{name} looks worked out from the label, so it is worked out anew from each model's rows.")


def review_class_settings(estimator: Any, dataset: Dataset, values: np.ndarray, from_file: bool) -> SettingsReview:
    """``values`` are the table's classes in the estimator's order."""
    review = SettingsReview()
    named = settings_of(estimator).get("class_names")
    if named is not None and set(named) == set(values.tolist()):
        values = np.array(list(named), values.dtype)
    for name, value, numbers in _uneven_settings(estimator, values):
        kind = name.rpartition("__")[2]
        found = source_of(numbers, (1.0,) if kind in _SHARES else (-1.0, -0.5), dataset, values, value)
        if found is None:
            review.changes[name] = review.keep(name, value, dataset, from_file)
            continue
        keys = None
        if isinstance(value, Mapping):
            keys = tuple(values.tolist() if set(value) <= set(values.tolist()) else range(len(values)))
        place = int(kind != "neg_bagging_fraction") if isinstance(value, Real) else None
        unit = next((int(at) for at in np.flatnonzero(numbers == 1)), None)
        review.rules.append(rule := ClassRule(name, found[0], values, keys, place, unit, found[1]))
        review.changes[name] = rule.worked_out(values)
        review.note_rule(name)
    review.changes = {
        name: value for name, value in review.changes.items() if value is not settings_of(estimator)[name]
    }
    return review


def source_of(
    numbers: np.ndarray, powers: tuple[float, ...], dataset: Dataset, values: np.ndarray, value: Any
) -> tuple[float, bool] | None:
    """If one number for each class is near the classes' shares to a power: that power, and whether rows are weighted.

    ``value`` is the setting as it was given. One of a single digit, such as a weight of 5, must come nearer.
    """
    given = np.array(list(value.values()) if isinstance(value, Mapping) else value, float)
    members = class_values(dataset)[dataset.y][:, None] == values
    allowed = max(_NEAR, 1.5 / np.sqrt(members.sum(axis=0).min()))
    if label_is_secret(dataset) and not _has_digits(given, 1):
        allowed = max(allowed, _LOOSELY_NEAR)
    gaps: dict[tuple[float, bool], float] = {}
    for weighted in (False, True) if dataset.weights is not None else (False,):
        shares = np.maximum(np.average(members, axis=0, weights=dataset.weights if weighted else None), 1e-12)
        gaps |= {(power, weighted): np.ptp(np.log(numbers / shares**power)) for power in powers}
    nearest = min(gaps, key=gaps.__getitem__)
    return nearest if gaps[nearest] <= min(allowed, _LOOSELY_NEAR) else None


def label_is_secret(dataset: Dataset) -> bool:
    return dataset.label in secret_columns(dataset.groups)


def weighs_classes(estimator: Any, values: np.ndarray) -> bool:
    automatic = any(settings_of(estimator).get(name) not in (None, False, "None") for name in _AUTOMATIC)
    return automatic or any(True for _ in _uneven_settings(estimator, values))


def _has_digits(numbers: np.ndarray, digits: int) -> bool:
    return all(float(f"{number:.{digits}g}") == round(number, 12) for number in numbers.ravel().tolist())


def _uneven_settings(estimator: Any, values: np.ndarray) -> Iterator[tuple[str, Any, np.ndarray]]:
    """Each setting that treats the classes unevenly, with its number for each class."""
    for name, value in settings_of(estimator).items():
        kind = name.rpartition("__")[2]
        if kind not in (*_WEIGHTS, *_SHARES) or value is None or isinstance(value, str):
            continue
        if isinstance(value, Real):
            numbers: list[Any] = [1 - float(value) if kind in _SHARES else 1, value]
            numbers = numbers[::-1] if kind == "neg_bagging_fraction" else numbers
        elif isinstance(value, Mapping):
            numbers = [value.get(each, value.get(place, 1)) for place, each in enumerate(values.tolist())]
        else:
            numbers = list(np.ravel(value))
        positive = all(isinstance(number, Real) and float(number) > 0 for number in numbers)
        if len(numbers) == len(values) and positive and np.ptp(numbers):
            yield name, value, np.array(numbers, float)
