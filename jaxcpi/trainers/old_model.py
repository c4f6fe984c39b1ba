"""The owner's model, run on the table to learn what its file does not say.

A file does not tell which class is which, whether zeros were left out of a sparse matrix, or what the codes of
unlisted categories mean. Of the possible readings, the right one is that under which the model predicts the label best.
"""

import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import rankdata

from jaxcpi.data.dataset import Dataset
from jaxcpi.formats.categories import as_number, places_among
from jaxcpi.formats.columns import OFFSET, Columns, Feature
from jaxcpi.formats.forest.boosters import refusing_load_errors
from jaxcpi.formats.format import Retraining, TrainingSpec
from jaxcpi.formats.native import answers_by
from jaxcpi.formats.signature import Library, Signature
from jaxcpi.formats.sklearn.fitted import quietly
from jaxcpi.formats.steps import unwrapped
from jaxcpi.tables.spelling import listing, quoted

_ROWS = 10_000
_SURE = 3.0
"""How many standard errors one reading must be ahead of another."""
_SHUFFLES = 16
_STAND_FOR_MISSING = (-999.0, -9999.0, -99999.0, -99.0, -1.0, 0.0)


@dataclass(frozen=True, kw_only=True, eq=False)
class OldModel:
    path: str
    retraining: Retraining
    spec: TrainingSpec
    """As the file has it."""
    model: Any
    signature: Signature
    """With what the table has shown about it."""
    columns: Columns
    order: tuple[int, ...] = ()
    """For each of the model's classes, its place among the table's."""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    """Evidence that the model was not trained on the table as jaxcpi feeds it. Each names a remedy."""

    @property
    def name(self) -> str:
        return os.path.basename(self.path)

    @property
    def library(self) -> Library:
        return import_module(str(self.retraining.library))  # type: ignore[return-value]

    @property
    def stopped_early(self) -> bool:
        return self.spec.patience is not None

    @property
    def rounds(self) -> int:
        return self.library.rounds(self.model)

    def rounds_of(self, release: Any) -> int:
        """Of a new model like this one."""
        return self.library.rounds(self.library.model_of(unwrapped(release.fitted)))

    def signature_differences(self, share: Path) -> list[str]:
        """The parts of this model's signature that the file in a share folder lacks, in words."""
        old, new = map(_signature_parts, (self.spec, self.retraining.read_settings(share / self.retraining.file_name)))
        return [name for name in old if old[name] != new[name]]

    def answers(self, dataset: Dataset, rows: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        """Probabilities in the table's order of classes, or predictions. ``offsets`` replace the table's own."""
        assert dataset.table is not None and dataset.rows is not None
        x = self.columns.of_table(dataset.table, dataset.rows[rows])
        x = x if offsets is None else x.assign(**{OFFSET: offsets})
        with refusing_load_errors(self.path), quietly():
            answers = answers_by(self.library, self.model, x, len(dataset.classes))
        answers = np.nan_to_num(answers, posinf=1e30, neginf=-1e30)
        return answers[:, np.argsort(self.order)] if self.order else answers

    def with_inputs(self, features: dict[int, Feature]) -> "OldModel":
        layout = tuple(features.get(place, each) for place, each in enumerate(self.columns.layout))
        return replace(self, columns=replace(self.columns, layout=layout))


def _signature_parts(spec: TrainingSpec) -> dict[str, Any]:
    assert spec.signature is not None
    return {
        "inputs": (spec.inputs, spec.names, spec.categorical),
        "categories": [(each, list(map(type, each.values))) for each in spec.signature.categories],
        "objective": spec.signature.objective,
        "classes": (spec.signature.classes, spec.signature.class_names),
        "way of taking rows": spec.signature.details,
    }


def sample_of(dataset: Dataset) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(len(dataset.y))[:_ROWS])


def settled(old: OldModel, dataset: Dataset) -> OldModel:
    """The model with the reading of its inputs and classes that the table supports."""
    rows = sample_of(dataset)
    for place, feature in enumerate(old.columns.layout):
        if feature.numbers is not None and feature.categories and as_number(feature.categories[0]) is None:
            old = _with_tested_codes(old, place, dataset, rows)
    if old.signature.hidden_missing:
        old = _with_missing_number(old, dataset, rows)
    return _with_label_coding(old, dataset, rows)


def _errors(old: OldModel, dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    """Each row's squared error after a linear recalibration, so that neither class order nor scale counts."""
    answers, truth = old.answers(dataset, rows), _truth(dataset, rows)
    answers = answers if dataset.classes else rankdata(answers, axis=0) / len(rows)
    design = np.column_stack([np.ones(len(rows)), answers])
    return np.asarray(((truth - design @ np.linalg.lstsq(design, truth, rcond=1e-6)[0]) ** 2).sum(axis=1))


def _truth(dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    if dataset.target is None:
        return np.eye(len(dataset.classes))[dataset.y[rows]]
    return np.asarray(rankdata(dataset.target.values[rows])[:, None] / len(rows))


def _lead(errors: np.ndarray, others: np.ndarray) -> float:
    """By how many standard errors the first errors are smaller, in a paired test."""
    gains = others - errors
    return float(gains.mean() * np.sqrt(len(gains)) / gains.std()) if gains.std() > 1e-9 else 0.0


def _with_tested_codes(old: OldModel, place: int, dataset: Dataset, rows: np.ndarray) -> OldModel:
    """The guess is that categories were numbered in alphabetical order, and yes as 1. No other order may do better."""
    feature, errors = old.columns.layout[place], _errors(old, dataset, rows)
    for numbers in _other_orders(np.array(feature.numbers)):
        other = old.with_inputs({place: feature._replace(numbers=numbers)})
        if _lead(_errors(other, dataset, rows), errors) <= _SURE + 1:
            continue
        if len(numbers) == 2 and max(numbers) == 1:
            one = quoted(str((feature.categories or ())[numbers.index(1)]))
            return replace(
                other, notes=(*old.notes, f"{old.name} takes {quoted(feature.name)} as 1 where it is {one}.")
            )
        doubt = (
            f"{old.name} takes {quoted(feature.name)} as codes that it does not list, and it predicts better when they "
            "are not in alphabetical order. Give that column as the codes that the model was trained on."
        )
        return replace(old, doubts=(*old.doubts, doubt))
    return old


def _other_orders(numbers: np.ndarray) -> Iterator[tuple[float, ...]]:
    generator = np.random.default_rng(0)
    orders = [numbers[::-1], numbers + 1, *(generator.permutation(numbers) for _ in range(_SHUFFLES))]
    return (order for order in dict.fromkeys(tuple(each.tolist()) for each in orders) if order != tuple(numbers))


def _with_missing_number(old: OldModel, dataset: Dataset, rows: np.ndarray) -> OldModel:
    """Whether a number stood for a missing value. Where the table cannot tell, the new model is made to suit both."""
    assert dataset.table is not None and dataset.rows is not None
    x, errors = old.columns.of_table(dataset.table, dataset.rows[rows]), _errors(old, dataset, rows)
    numeric = [place for place, each in enumerate(old.columns.layout) if x[each.name].dtype != "category"]
    undecided = None
    for number in _STAND_FOR_MISSING:
        # A matrix with categories of its own is never sparse.
        if not (x.iloc[:, numeric] == number).any(axis=None) or (number == 0 and old.signature.categories):
            continue
        other = old.with_inputs({place: old.columns.layout[place]._replace(missing=number) for place in numeric})
        lead = _lead(_errors(other, dataset, rows), errors)
        if lead > _SURE:
            why = ", as in a sparse matrix" if number == 0 else ""
            note = f"{old.name} takes {number:g} for a missing value{why}, and so does the new model."
            return replace(other, notes=(*old.notes, note))
        if lead > -_SURE and undecided is None:
            undecided = number
    if undecided is None:
        return old
    # An input with real gaps keeps the direction that training finds for them.
    complete = tuple(place for place in numeric if not x.iloc[:, place].hasnans)
    details = {**old.signature.details, "either_missing": (undecided, complete)}
    return replace(old, signature=old.signature._replace(details=details))


def _with_label_coding(old: OldModel, dataset: Dataset, rows: np.ndarray) -> OldModel:
    answers, truth = old.answers(dataset, rows), _truth(dataset, rows)
    answers = answers if dataset.classes else rankdata(answers, axis=0)
    standard = [(each - each.mean(axis=0)) / np.maximum(each.std(axis=0), 1e-12) for each in (answers, truth)]
    correlations, own = standard[0].T @ standard[1] / len(rows), np.arange(answers.shape[1])
    order = own
    if names := old.signature.class_names:
        named = places_among(list(map(str, names)), dataset.classes)
        order = named if sorted(named) == list(own) else own
    best = linear_sum_assignment(-correlations)[1]
    if (correlations[own, best].sum() - correlations[own, order].sum()) * np.sqrt(len(rows)) > 4 * _SURE:
        order = best
    if (correlation := correlations[own, order].mean()) * np.sqrt(len(rows)) < _SURE:
        doubt = (
            f"{old.name} does not predict {quoted(dataset.label)} in this table: the correlation of its answers with "
            f"the label is {correlation:.2f}. Check --label, and that the columns are those that it was trained on."
        )
        old = replace(old, doubts=(*old.doubts, doubt))
    if (order != own).any():
        classes = listing([dataset.classes[place] for place in order])
        old = replace(
            old, notes=(*old.notes, f"{old.name} has its classes in the order {classes}, and so does the new file.")
        )
    return replace(old, order=tuple(order.tolist()) if dataset.classes else ())


def looks_balanced(old: OldModel, dataset: Dataset) -> bool:
    """Whether the model is calibrated once each class has the same total weight, and is not calibrated otherwise."""
    rows = sample_of(dataset)
    residuals, y = old.answers(dataset, rows) - _truth(dataset, rows), dataset.y[rows]
    plain = np.abs(residuals.mean(axis=0))
    balanced = np.abs(np.average(residuals, axis=0, weights=1 / np.bincount(y)[y]))
    sure = plain * np.sqrt(len(rows)) > 2 * _SURE * residuals.std(axis=0)
    return bool(sure.any() and balanced.max() < 0.4 * plain.max())
