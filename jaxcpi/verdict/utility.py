"""How well models do their task: overall, beside always giving the same answer, and for each group."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcpi.verdict.auc import auc, contributions
from jaxcpi.verdict.result import GroupUtility, Utility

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


def predictions_in(answers: np.ndarray, dataset: "Dataset") -> np.ndarray:
    """Attacks read a regression's answer as the probabilities of two classes. This gives the quantity back."""
    if (target := dataset.target) is None:
        return answers
    return np.diff(np.log(np.maximum(answers, 1e-38), dtype=float)) * target.scale + target.mean


class Truth(NamedTuple):
    """What some rows' labels are, and which of the secrets' groups they are in."""

    y: np.ndarray
    values: np.ndarray | None
    """For a regression, the label."""
    weights: np.ndarray
    groups: dict[str, np.ndarray]

    def at(self, part: np.ndarray) -> "Truth":
        return Truth(self.y[part], None if self.values is None else self.values[part], self.weights[part], {})


def truth_of(dataset: "Dataset", rows: np.ndarray, groups: dict[str, np.ndarray] | None = None) -> Truth:
    values = None if dataset.target is None else dataset.target.values[rows]
    weights = np.ones(len(rows)) if dataset.weights is None else dataset.weights[rows]
    return Truth(dataset.y[rows], values, weights, dict(_groups(dataset, rows)) if groups is None else groups)


def measure_utility(answers: np.ndarray, dataset: "Dataset", rows: np.ndarray) -> Utility:
    """From probabilities [models, rows, classes], or predictions [models, rows, 1], on the data set's ``rows``."""
    truth = truth_of(dataset, rows)
    groups = tuple(
        GroupUtility(group=name, **measures_of(answers[:, part], truth.at(part)))
        for name, part in _groups(dataset, rows)
    )
    aucs, interval = None if dataset.target else task_aucs(answers, dataset.y[rows]), None
    if aucs is not None and len(aucs) > 1:
        reach = 1.96 * aucs.std(ddof=1) / len(aucs) ** 0.5
        interval = float(aucs.mean() - reach), float(aucs.mean() + reach)
    return Utility(**measures_of(answers, truth), auc_interval=interval, groups=groups)


def measures_of(answers: np.ndarray, rows: Truth) -> dict[str, Any]:
    if (truth := rows.values) is not None:
        errors = ((answers[..., 0] - truth) ** 2).mean(axis=1)
        r2 = float(1 - errors.mean() / truth.var()) if np.ptp(truth) else None
        return {"rows": len(rows.y), "r2": r2, "rmse": float(np.sqrt(errors).mean()), "mean_rmse": float(truth.std())}
    aucs = task_aucs(answers, y := rows.y)
    return {
        "rows": len(rows.y),
        "auc": None if aucs is None else float(aucs.mean()),
        "accuracy": float((answers.argmax(axis=-1) == y).mean()),
        "majority_accuracy": float(np.bincount(y).max() / len(y)),
    }


def error_terms(answers: np.ndarray, rows: Truth) -> tuple[str, float, np.ndarray]:
    """A measure's name, its value, and each row's part in its error."""
    if (truth := rows.values) is not None:
        errors, spread = (answers[:, 0] - truth) ** 2, np.maximum((truth - truth.mean()) ** 2, 1e-30)
        share = errors.sum() / spread.sum()
        return "r2", float(1 - share), (share * spread - errors) / spread.sum()
    if (aucs := task_aucs(answers[None], y := rows.y)) is None:
        right = answers.argmax(axis=-1) == y
        return "accuracy", float(right.mean()), (right - right.mean()) / len(y)
    scored = np.unique(y)[int(answers.shape[-1] == 2) :]
    return "auc", float(aucs[0]), np.mean([contributions(answers[:, label], y == label) for label in scored], axis=0)


def _groups(dataset: "Dataset", rows: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for secret, group in enumerate(dataset.groups):
        inside = dataset.inside(secret)[rows]
        yield from ((name, part) for name, part in zip(group.sides, (inside, ~inside), strict=True) if part.any())


def linear_baseline(dataset: "Dataset", train: np.ndarray, test: np.ndarray) -> Utility:
    """Least squares on the encoded rows: what a model has to beat to be worth a verdict."""
    train = train[: _BASELINE_CELLS // dataset.x[0].size]
    x, other = (dataset.x[rows].reshape(len(rows), -1) for rows in (train, test))
    x, other, target = x - x.mean(axis=0), other - x.mean(axis=0), dataset.target
    targets = np.eye(dataset.outputs)[dataset.y[train]] if target is None else target.values[train, None]
    gram = (x.T @ x).astype(float)
    slope = np.linalg.solve(gram + (0.01 * gram.trace() / len(gram) + 1e-9) * np.eye(len(gram)), x.T @ targets)
    return measure_utility((other @ slope + targets.mean(axis=0))[None], dataset, test)
