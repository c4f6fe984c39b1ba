"""A band must leave every class of the label some rows to train on."""

from itertools import pairwise

import numpy as np

from jaxcpi.data.band import percent
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Group
from jaxcpi.errors import InputError

_RARE_EDGES = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1)
"""A fixed grid, so that a suggested band tells no more than which of its intervals holds the rate."""
_FEWEST_SELECTED, _FEWEST_IN_THE_TABLE = 2, 10


def suggested_band(rate: float) -> tuple[float, float] | None:
    """For a rate near 0% or 100%, a band that keeps rows of both sides."""
    rare = min(rate, 1 - rate)
    for low, high in pairwise(_RARE_EDGES):
        if low <= rare <= high + 1e-12:
            return (low, high) if rate < 0.5 else (1 - high, 1 - low)
    return None


def check_classes(dataset: Dataset, probabilities: np.ndarray) -> None:
    """``probabilities`` are the rows' chances of being selected."""
    for label, name in enumerate(dataset.classes):
        own = probabilities[dataset.y == label]
        if not own.any() or (own.sum() < _FEWEST_SELECTED - 1e-6 and len(own) >= _FEWEST_IN_THE_TABLE):
            group = min(dataset.groups, key=lambda group: _least_share(group, dataset.y == label))
            origin = "standard band" if group.band.standard else "band"
            raise InputError(
                f"The {origin} {group.band.text} for {group.text} leaves {'almost ' if own.any() else ''}no row with "
                f"{dataset.label}={name} to train on, so the model could not predict that class. Equalize keeps only "
                f"the rows that every table in the band is sure to have. {_advice(group)}"
            )


def _least_share(group: Group, rows: np.ndarray) -> float:
    if group.band.unit is not None:
        return 1.0
    values = group.values[rows]
    return float(np.where(values == 1, group.band.low, np.where(values == 0, 1 - group.band.high, 1)).mean())


def _advice(group: Group) -> str:
    advice = "Give a band that stays clear of 0% and 100%, and that everyone may know"
    if group.band.unit is None and (band := suggested_band(group.rate)):
        return f"{advice}, such as --between {percent(band[0])} {percent(band[1])}."
    return f"{advice}, with --between."
