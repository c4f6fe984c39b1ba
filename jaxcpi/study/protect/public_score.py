"""A performance figure for the model card. A score on any other rows than the selected ones could leak the secret."""

from typing import Any

import numpy as np
import pandas as pd

from jaxcpi.errors import InputError
from jaxcpi.trainers.trainer import Trainer, TrainingSet
from jaxcpi.verdict.utility import measures_of, truth_of

_FEWEST_TESTED = 100


def public_score(trainer: Trainer, training: TrainingSet) -> dict[str, Any] | None:
    """The ``measure`` and its rounded ``value``, from a refit that holds out a fifth of the selected rows."""
    dataset, index = training.dataset, training.index
    units = np.arange(len(index)) if dataset.customers is None else pd.factorize(dataset.customers[index])[0]
    held = units % 5 == 4  # The selected rows are in random order.
    if held.sum() < _FEWEST_TESTED:
        return None
    try:
        refit = trainer.release(training._replace(index=index[~held], labels=training.labels[~held]))
        answers = refit.answers(refit.inputs_at(dataset, index[held]))
    except InputError:  # The smaller training set may lack a rare class or category.
        return None
    measures = measures_of(answers[None], truth_of(dataset, index[held], {}))
    name = next((name for name in ("auc", "r2") if measures.get(name) is not None), None)
    return None if name is None else {"measure": name, "value": round(measures[name], 2)}
