"""How well models do their task: overall, beside always answering the most common class, and for each group."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcpi.verdict.auc import auc
from jaxcpi.verdict.result import GroupUtility, Utility

if TYPE_CHECKING:
    from jaxcpi.data.dataset import Dataset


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
    for secret, group in enumerate(dataset.groups):
        inside = dataset.inside(secret)[rows]
        for name, part in ((group.text, inside), (f"not {group.text}", ~inside)):
            if part.any():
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


def _majority(y: np.ndarray) -> float:
    return float(np.bincount(y).max() / len(y))
