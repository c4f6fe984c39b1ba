"""How well models do their task: overall, beside always answering the most common class, and for each group."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxcpi.verdict.auc import auc, contributions
from jaxcpi.verdict.result import Cost, GroupUtility, Utility

if TYPE_CHECKING:
    from jaxcpi.data.dataset import Dataset

_BASELINE_CELLS = 4_000_000


def task_aucs(answers: np.ndarray, y: np.ndarray) -> np.ndarray | None:
    """Each model's AUC. With more than two classes, the mean over each class against the rest."""
    present = np.unique(y)
    if len(present) < 2:
        return None
    scored = present[1:] if answers.shape[-1] == 2 else present
    return np.array([np.mean([auc(model[:, label], y == label) for label in scored]) for model in answers])


def measure_utility(answers: np.ndarray, dataset: "Dataset", rows: np.ndarray) -> Utility:
    """From probabilities [models, rows, classes] on the data set's ``rows``."""
    y = dataset.y[rows]
    right, aucs = answers.argmax(axis=-1) == y, task_aucs(answers, y)
    groups = []
    for name, part in _groups(dataset, rows):
        own = task_aucs(answers[:, part], y[part])
        groups.append(
            GroupUtility(
                group=name,
                rows=int(part.sum()),
                auc=None if own is None else float(own.mean()),
                accuracy=float(right[:, part].mean()),
                majority_accuracy=_majority(y[part]),
            )
        )
    interval = None
    if aucs is not None and len(aucs) > 1:
        reach = 1.96 * aucs.std(ddof=1) / len(aucs) ** 0.5
        interval = float(aucs.mean() - reach), float(aucs.mean() + reach)
    return Utility(
        auc=None if aucs is None else float(aucs.mean()),
        auc_interval=interval,
        accuracy=float(right.mean()),
        majority_accuracy=_majority(y),
        rows=len(rows),
        groups=tuple(groups),
    )


def measure_cost(before: np.ndarray, after: np.ndarray, dataset: "Dataset", rows: np.ndarray) -> tuple[Cost, ...]:
    """From two models' answers to the same rows. Their errors there are paired, which narrows the interval."""
    costs = []
    for name, part in (("all rows", np.ones(len(rows), bool)), *_groups(dataset, rows)):
        (measure, old, old_terms), (_, new, new_terms) = (
            _terms(each[part], dataset.y[rows][part]) for each in (before, after)
        )
        reach = 1.96 * float(np.sqrt(((old_terms - new_terms) ** 2).sum()))
        costs.append(
            Cost(group=name, measure=measure, value=old - new, interval=(old - new - reach, old - new + reach))
        )
    return tuple(costs)


def _terms(answers: np.ndarray, y: np.ndarray) -> tuple[str, float, np.ndarray]:
    """A measure's name, its value, and each row's part in its error."""
    if (aucs := task_aucs(answers[None], y)) is None:
        right = answers.argmax(axis=-1) == y
        return "accuracy", float(right.mean()), (right - right.mean()) / len(y)
    scored = np.unique(y)[int(answers.shape[-1] == 2) :]
    return "auc", float(aucs[0]), np.mean([contributions(answers[:, label], y == label) for label in scored], axis=0)


def _groups(dataset: "Dataset", rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for secret, group in enumerate(dataset.groups):
        inside = dataset.inside(secret)[rows]
        yield from ((name, part) for name, part in ((group.text, inside), (f"not {group.text}", ~inside)) if part.any())


def linear_baseline(dataset: "Dataset", train: np.ndarray, test: np.ndarray) -> Utility:
    """Least squares on the encoded rows: what a model has to beat to be worth a verdict."""
    train = train[: _BASELINE_CELLS // dataset.x[0].size]
    x, other = (dataset.x[rows].reshape(len(rows), -1) for rows in (train, test))
    x, other, targets = x - x.mean(axis=0), other - x.mean(axis=0), np.eye(len(dataset.classes))[dataset.y[train]]
    gram = (x.T @ x).astype(float)
    slope = np.linalg.solve(gram + (0.01 * gram.trace() / len(gram) + 1e-9) * np.eye(len(gram)), x.T @ targets)
    return measure_utility((other @ slope + targets.mean(axis=0))[None], dataset, test)


def _majority(y: np.ndarray) -> float:
    return float(np.bincount(y).max() / len(y))
