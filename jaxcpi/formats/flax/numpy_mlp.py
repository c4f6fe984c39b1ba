"""Running a stored MLP, or a fleet of them, on a table. NumPy is enough for this."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jaxcpi.errors import InputError
from jaxcpi.formats.flax.fleet_files import Layers, StoredMLP
from jaxcpi.formats.predictions import Block
from jaxcpi.progress import Progress
from jaxcpi.tables.table import Table

_VALUES_AT_ONCE = 4_000_000


def mlp_blocks(stored: StoredMLP, table: Table, progress: Progress) -> Iterator[Block]:
    widths = (*stored.hidden, len(stored.classes))
    weights = sum(a * b for a, b in zip((stored.encoder.width, *widths), widths, strict=False))
    rows = max(1, _VALUES_AT_ONCE // max(stored.encoder.width, *widths))
    step = max(1, _VALUES_AT_ONCE // max(weights, len(table) * max(widths))) if len(table) <= rows else 1
    inputs = None if stored.count is None else stored.encoder.transform(table)
    for model in range(0, stored.count or 1, step):
        params = stored.params(model, model + step)
        for row in range(0, len(table), rows):
            part = slice(row, row + rows)
            x = stored.encoder.transform(table, part) if inputs is None else inputs[part]
            found = checked(forward(params, x), stored.folder)
            yield Block(model, row, found.reshape(-1, *found.shape[-2:]))
        if stored.count is not None:
            progress("Predicting", min(model + step, stored.count), stored.count)


def forward(params: Layers, x: NDArray[np.float32]) -> NDArray[np.float32]:
    with np.errstate(all="ignore"):
        for index, layer in enumerate(params.values()):
            x = (np.maximum(x, 0, out=x) if index else x) @ layer["kernel"]
            x += layer["bias"][..., None, :]
        x = np.exp(x - x.max(-1, keepdims=True))
        return x / x.sum(-1, keepdims=True)


def checked(probabilities: NDArray[np.float32], folder: object) -> NDArray[np.float32]:
    if not np.isfinite(probabilities).all():
        raise InputError(f"The weights in {folder} are damaged: they give values that are not numbers.")
    return probabilities
