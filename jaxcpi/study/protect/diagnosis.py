"""Why a refit differs from the owner's model, where the table shows it: an offset, weights, the label's scale, or
customers with several rows."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcpi.data.dataset import Dataset
from jaxcpi.formats.links import to_link
from jaxcpi.tables.spelling import quoted
from jaxcpi.trainers.old_model import OldModel

_SURE = 3.0
_FAR_APART = np.log(3)
"""A gap in log-odds, or in the logarithm of a mean, that a newer table alone is unlikely to explain."""
_SCALES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log1p({})": np.log1p,
    "log({})": np.log,
    "log10({})": np.log10,
    "sqrt({})": np.sqrt,
    **{f"{{}} / {10**power:,}": lambda y, power=power: y / 10**power for power in (1, 2, 3, 5, 6)},  # type: ignore[misc]
    **{f"{{}} * {10**power:,}": lambda y, power=power: y * 10**power for power in (2, 3)},  # type: ignore[misc]
    "{}, standardized": lambda y: (y - y.mean()) / y.std(),
}


class RefitComparison(NamedTuple):
    old: OldModel
    dataset: Dataset
    rows: np.ndarray
    before: np.ndarray
    after: np.ndarray
    """The answers of the old model and of the refit to ``rows``."""
    rounds: int | None
    """Of the refit. It may be unknown if the old model did not stop early."""
    reproduced: bool
    same_mean: bool

    @property
    def labels(self) -> np.ndarray:
        return observed(self.dataset, self.rows)

    def level(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The mean, on the link's scale."""
        return to_link(np.average(values, axis=0, weights=weights)[None], self.old.signature.link)[0]  # type: ignore[no-any-return]

    @property
    def means(self) -> str:
        """The mean answers of both models, in the output in which they differ most."""
        before, after = self.before.mean(axis=0), self.after.mean(axis=0)
        at = len(before) - 1 if len(before) <= 2 else int(np.abs(before - after).argmax())
        if not self.dataset.classes:
            return f"{self.old.name} predicts {before[at]:,.4g} on average, and a refit on this table {after[at]:,.4g}."
        return (
            f"{self.old.name} gives {self.dataset.label}={self.dataset.classes[at]} a mean probability of "
            f"{before[at]:.1%}, and a refit on this table {after[at]:.1%}."
        )


def observed(dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    """The labels in the shape of a model's answers."""
    return (
        np.eye(len(dataset.classes))[dataset.y[rows]] if dataset.target is None else dataset.target.values[rows, None]
    )


def likely_cause(comparison: RefitComparison) -> str | None:
    """The evidence and the remedy, if the gap points to a fault that the owner can mend."""
    tests = (
        [_offset, _customers] if comparison.reproduced else [_offset, _weights, _scale, _customers, _unexplained_mean]
    )
    return next(filter(None, (test(comparison) for test in tests)), None)


def _spare_columns(comparison: RefitComparison) -> Iterator[tuple[str, pd.Series]]:
    """The columns that are neither inputs nor the label, in all labeled rows."""
    dataset = comparison.dataset
    assert dataset.table is not None
    for name in dataset.table.kinds:
        if name != dataset.label and name not in comparison.old.columns.names:
            yield name, dataset.table.frame[name].iloc[dataset.rows]


def _spare_numbers(comparison: RefitComparison) -> Iterator[tuple[str, np.ndarray]]:
    for name, cells in _spare_columns(comparison):
        values = pd.to_numeric(cells.iloc[comparison.rows].astype(object), errors="coerce").to_numpy(float)
        if cells.dtype.kind != "M" and np.isfinite(values).all() and np.ptp(values) > 0:
            yield name, values


def _offset(comparison: RefitComparison) -> str | None:
    """With the right offset, the old model has the label's mean, and fits better than any rescaling of it does."""
    old, dataset, labels = comparison.old, comparison.dataset, comparison.labels[:, -1]
    if len(dataset.classes) > 2:
        return None
    plain = old.answers(dataset, comparison.rows, np.zeros(len(labels)))
    # Some libraries put a base score in the offset's place if they are given none. A refit may then seem to agree.
    if comparison.reproduced and (dataset.offsets is not None or np.allclose(plain, comparison.before)):
        return None
    design = np.column_stack([np.ones(len(plain)), plain[:, -1]])
    errors = (labels - design @ np.linalg.lstsq(design, labels)[0]) ** 2
    unit = labels.std() if old.signature.link == "identity" else 1.0
    found = {}
    for name, values in _spare_numbers(comparison):
        forms = {} if name == dataset.roles.get("offset") else {False: values}
        for logarithm, offsets in (forms | ({True: np.log(values)} if values.min() > 0 else {})).items():
            if np.abs(offsets).max() > 50 and old.signature.link != "identity":
                continue
            answers = old.answers(dataset, comparison.rows, offsets)
            gains = errors - (labels - answers[:, -1]) ** 2
            calibrated = np.abs(comparison.level(answers) - comparison.level(comparison.labels)).max() < 0.15 * unit
            if calibrated and gains.mean() * np.sqrt(len(gains)) > _SURE * gains.std():
                found[name, logarithm] = gains.mean()
    if not found:
        return None
    name, logarithm = max(found, key=found.__getitem__)
    if not logarithm:
        return f"{comparison.means} It fits the label once {quoted(name)} is its offset. Add --offset {quoted(name)}."
    return (
        f"{comparison.means} It fits the label once the logarithm of {quoted(name)} is its offset. "
        f"Add a column with log({name}), and name that column with --offset."
    )


def _weights(comparison: RefitComparison) -> str | None:
    """Under the weights that a model was trained with, its mean answer is the label's mean."""
    if comparison.same_mean:
        return None
    level, labels, before = comparison.level, comparison.labels, comparison.before
    gap, found = level(before) - level(comparison.after), {}
    for name, weights in _spare_numbers(comparison):
        if weights.min() < 0 or name == comparison.dataset.roles.get("weight"):
            continue
        residual = level(before, weights) - level(labels, weights)
        # Class weights move both models alike. Then the weights must at least move the label's mean by the gap.
        unexplained = gap - (level(labels, weights) - level(labels))
        found[name] = min(np.abs(residual).max(), np.abs(unexplained).max()) / max(np.abs(gap).max(), 1e-12)
    if not found or found[name := min(found, key=found.__getitem__)] > 0.25:
        return None
    return f"{comparison.means} That gap is what {quoted(name)} would make as row weights. Add --weight {quoted(name)}."


def _scale(comparison: RefitComparison) -> str | None:
    if comparison.dataset.classes:
        return None
    labels, before, after = (each[:, 0] for each in (comparison.labels, comparison.before, comparison.after))

    def distance(values: np.ndarray) -> float:
        """Predictions lie around the label's mean, and vary no more than it does."""
        return float(abs(before.mean() - values.mean()) / values.std() + max(before.std() / values.std() - 1, 0))

    with np.errstate(all="ignore"):
        distances = {name: distance(scale(labels)) for name, scale in _SCALES.items()}
    best = min((name for name in distances if np.isfinite(distances[name])), key=distances.__getitem__)
    gap, label = abs(before.mean() - after.mean()) / labels.std(), comparison.dataset.label
    other_spread = not 1 / 3 < before.std() / max(after.std(), 1e-300) < 3
    if distances[best] < 0.25 and (other_spread or gap > 4 * distances[best] + 0.1):
        return (
            f"{comparison.means} It was probably trained on {best.format(label)}. Add a column with that, and name it "
            f"with --label. If {quoted(label)} stays in the table, leave it out with --drop."
        )
    if gap > 2 or (gap > 0.25 and other_spread):
        return f"{comparison.means} It probably has another scale. Give --label as it was in training."
    return None


def _customers(comparison: RefitComparison) -> str | None:
    """If a customer's rows lie on both sides of the split, early stopping comes far too late."""
    old, dataset = comparison.old, comparison.dataset
    if comparison.rounds is None or not old.stopped_early:
        return None
    if dataset.customers is not None or comparison.rounds < 3 * old.rounds:
        return None
    alike = {name: _likeness(dataset, pd.factorize(cells)[0]) for name, cells in _spare_columns(comparison)}
    evidence = f"Early stopping gives a refit {comparison.rounds:,} rounds, and {old.name} has {old.rounds:,}."
    if alike and alike[name := max(alike, key=alike.__getitem__)] > 0.3:
        return (
            f"{evidence} Rows with the same {quoted(name)} are nearly copies of each other, so the rows that it "
            f"stops on are not new to it. Add --id {quoted(name)}."
        )
    if comparison.reproduced or comparison.rounds < 10 * old.rounds:
        return None
    return f"{evidence} The table probably has several rows for each customer. Add their column, and name it with --id."


def _likeness(dataset: Dataset, groups: np.ndarray) -> float:
    """The share of inputs in which two rows of one group are equal, among those in which random rows are not."""
    order = np.argsort(groups, kind="stable")
    pairs = np.flatnonzero((groups[order[1:]] == groups[order[:-1]]) & (groups[order[1:]] >= 0))
    if len(pairs) < 0.1 * len(groups):
        return 0.0
    generator = np.random.default_rng(0)
    pairs = generator.permutation(pairs)[:5000]
    first, second = dataset.x[order[pairs]], dataset.x[order[pairs + 1]]
    within, by_chance = ((first == other).mean() for other in (second, generator.permutation(second)))
    return float((within - by_chance) / max(1 - by_chance, 1e-9))


def _unexplained_mean(comparison: RefitComparison) -> str | None:
    gap = np.abs(comparison.level(comparison.before) - comparison.level(comparison.after)).max()
    if comparison.same_mean or comparison.old.signature.link == "identity" or gap < _FAR_APART:
        return None
    return (
        f"{comparison.means} It was probably trained with weights or an offset that no column of the table has. "
        "Add that column, and name it with --weight or --offset."
    )
