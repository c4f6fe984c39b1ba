"""A stored model's or fleet's probabilities, computed and written a block at a time. NumPy is enough for this."""

import math
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from jaxcpi.data.table import Table
from jaxcpi.errors import InputError
from jaxcpi.export.atomic import atomic_file, check_new_file
from jaxcpi.export.fleet import Layers, Stored
from jaxcpi.export.rows import csv_field
from jaxcpi.progress import Progress

_VALUES_AT_ONCE = 4_000_000


class Block(NamedTuple):
    """Probabilities, [models, rows, classes], from the model and the row with these indices on."""

    model: int
    row: int
    probabilities: NDArray[np.float32]


def result_shape(stored: Stored, table: Table) -> tuple[int, ...]:
    return (*([] if stored.count is None else [stored.count]), len(table), len(stored.classes))


def blocks(stored: Stored, table: Table, progress: Progress) -> Iterator[Block]:
    """All probabilities in row-major order: a block has either every row or only one model."""
    widths = (*stored.hidden, len(stored.classes))
    weights = sum(a * b for a, b in zip((stored.encoder.width, *widths), widths, strict=False))
    rows = max(1, _VALUES_AT_ONCE // max(stored.encoder.width, *widths))
    step = max(1, _VALUES_AT_ONCE // max(weights, len(table) * max(widths))) if len(table) <= rows else 1
    inputs = None if stored.count is None else stored.encoder.transform(table)
    for model in range(0, stored.count or 1, step):
        params = stored.params(model, model + step)
        for row in range(0, len(table), rows):
            part = slice(row, row + rows)
            found = _forward(params, stored.encoder.transform(table, part) if inputs is None else inputs[part])
            if not np.isfinite(found).all():
                raise InputError(f"The weights in {stored.folder} are damaged: they give values that are not numbers.")
            yield Block(model, row, found.reshape(-1, *found.shape[-2:]))
        if stored.count is not None:
            progress("Predicting", min(model + step, stored.count), stored.count)


def _forward(params: Layers, x: NDArray[np.float32]) -> NDArray[np.float32]:
    with np.errstate(all="ignore"):
        for index, layer in enumerate(params.values()):
            x = (np.maximum(x, 0, out=x) if index else x) @ layer["kernel"]
            x += layer["bias"][..., None, :]
        x = np.exp(x - x.max(-1, keepdims=True))
        return x / x.sum(-1, keepdims=True)


def check_output(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".csv", ".npy"):
        raise InputError(f"The output's name must end in .csv or .npy, and {path} does not.")
    check_new_file(path)


def write_predictions(path: str | os.PathLike[str], stored: Stored, table: Table, progress: Progress) -> None:
    shape, as_array = result_shape(stored, table), Path(path).suffix.lower() == ".npy"
    with atomic_file(path, replace=False) as partial, partial.open("wb") as file:
        size = math.prod(shape) * (4 if as_array else 12)
        if size > shutil.disk_usage(partial).free:
            raise InputError(f"{path} would take about {size / 1e9:,.1f} GB, which the disk lacks. Use fewer rows.")
        if as_array:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        else:
            names = ["model", "row"] * (stored.count is not None) + ["prediction"]
            names += [f"probability_{name}" for name in stored.classes]
            file.write((",".join(map(csv_field, names)) + "\n").encode())
        for block in blocks(stored, table, progress):
            if as_array:
                file.write(np.ascontiguousarray(block.probabilities, "<f4").data)
            else:
                _write_lines(file, block, stored)


def _write_lines(file: BinaryIO, block: Block, stored: Stored) -> None:
    models, rows, classes = block.probabilities.shape
    flat = block.probabilities.reshape(-1, classes)
    columns = [pa.array([csv_field(name) for name in stored.classes]).take(flat.argmax(1)), *map(pa.array, flat.T)]
    if stored.count is not None:
        model, row = np.divmod(np.arange(models * rows), rows)
        columns = [pa.array(block.model + model), pa.array(block.row + row), *columns]
    lines = pc.binary_join_element_wise(*(pc.cast(column, pa.string()) for column in columns), ",")
    file.write(("\n".join(lines.to_pylist()) + "\n").encode())
