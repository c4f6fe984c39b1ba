"""Run a shared model or a fleet on new rows."""

import os
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcpi.data.encoder import OneHot
from jaxcpi.data.options import ReadOptions
from jaxcpi.data.read import read_inputs
from jaxcpi.data.spelling import listing, match, quoted
from jaxcpi.data.table import Table
from jaxcpi.errors import InputError
from jaxcpi.export.fleet import Stored, open_folder
from jaxcpi.export.predictions import blocks, check_output, result_shape, write_predictions
from jaxcpi.progress import Progress, silent


def predict(
    folder: str | os.PathLike[str], data: Any, *, reading: ReadOptions | None = None, progress: Progress = silent
) -> NDArray[np.float32]:
    """Probabilities: [rows, classes] for a model, [models, rows, classes] for a fleet. Classes are sorted.

    Args:
        folder: The ``share`` folder of ``protect``, or the folder of ``shadows``.
        data: A path or a frame with the model's input columns, in any order. Other columns are passed over.
        reading: How to read a file that is ambiguous.
        progress: Told about a fleet's progress, and about what the reader noticed.
    """
    stored, table = _open(folder, data, reading, progress)
    shape = result_shape(stored, table)
    try:
        result = np.empty(shape, np.float32)
    except MemoryError:
        raise InputError(f"Probabilities of shape {shape} do not fit in memory. Use `jaxcpi predict`.") from None
    for model, row, found in blocks(stored, table, progress):
        result.reshape(-1, *shape[-2:])[model : model + len(found), row : row + found.shape[1]] = found
    return result


def predict_to_file(
    folder: str | os.PathLike[str],
    data: Any,
    out: str | os.PathLike[str],
    *,
    reading: ReadOptions | None = None,
    progress: Progress = silent,
) -> tuple[int, ...]:
    """Like ``predict``, into a new ``.csv`` or ``.npy`` file that may be larger than memory. Returns the shape."""
    check_output(out)
    stored, table = _open(folder, data, reading, progress)
    write_predictions(out, stored, table, progress)
    return result_shape(stored, table)


def _open(
    folder: str | os.PathLike[str], data: Any, reading: ReadOptions | None, progress: Progress
) -> tuple[Stored, Table]:
    stored = open_folder(folder)
    table = read_inputs(data, stored.encoder, reading)
    for notice in table.notices:
        progress(notice, 0, 0)
    for part in stored.encoder.parts:
        if isinstance(part, OneHot) and not part.pooled:
            values = table.frame[part.name].cat.categories.tolist()
            places = match(values, part.categories)
            if unseen := [value for value, place in zip(values, places, strict=True) if place < 0]:
                progress(f"Column {quoted(part.name)} has values that the model never saw: {listing(unseen, 5)}.", 0, 0)
    return stored, table
