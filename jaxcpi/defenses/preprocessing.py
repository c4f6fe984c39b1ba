"""What the defenses that change the training inputs have in common (Stock et al., section 8)."""

import math

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.tables.spelling import find_name, quoted, suggestion

_FAR = 3.0
"""The extreme values of a standardized numeric input, in standard deviations."""


def require_table(dataset: Dataset, defense: str) -> None:
    if dataset.encoder is None:
        raise InputError(f"The defense {defense} works on a table's columns, so it does not apply to images.")


def named_columns(dataset: Dataset, text: str) -> list[str]:
    """The input columns that ``text`` names: one, or several with commas between them."""
    inputs, found = list(dataset.columns), []
    for name in [text] if find_name(str(text), inputs) else str(text).split(","):
        if (column := find_name(str(name).strip(), inputs)) is None:
            raise InputError(f"The model has no input column {quoted(name)}. {suggestion(name, inputs, 'inputs')}")
        found.append(column)
    return list(dict.fromkeys(found))


def input_mask(dataset: Dataset, columns: list[str]) -> np.ndarray:
    mask = np.zeros(dataset.x.shape[1], bool)
    for name in columns:
        mask[dataset.columns[name]] = True
    return mask


def extremes(dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Each input's lowest and highest value. They depend only on the encoding, so they leak nothing between pools."""
    if dataset.encoder is None:
        return np.array(math.floor(dataset.x.min()), np.float32), np.array(math.ceil(dataset.x.max()), np.float32)
    low, high = np.zeros(dataset.x.shape[1], np.float32), np.ones(dataset.x.shape[1], np.float32)
    numbers = [dataset.columns[name].start for name, kind in dataset.encoder.kinds.items() if kind != "category"]
    low[numbers], high[numbers] = -_FAR, _FAR
    return low, high
