"""Probabilities or a regression's numbers, written to a file a block at a time."""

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

from jaxcpi.errors import InputError
from jaxcpi.storage.atomic import atomic_file, check_new_file
from jaxcpi.tables.write import csv_field


class Block(NamedTuple):
    """Probabilities, [models, rows, classes], from the model and the row with these indices on."""

    model: int
    row: int
    probabilities: NDArray[np.float32]


class Predictions(NamedTuple):
    models: int | None
    """None for a single model."""
    rows: int
    classes: tuple[str, ...]
    """Empty for a regression, whose blocks have one number in place of the classes."""
    blocks: Iterator[Block]
    """In row-major order: a block has either every row or only one model."""

    @property
    def shape(self) -> tuple[int, ...]:
        models, classes = [] if self.models is None else [self.models], [len(self.classes)] if self.classes else []
        return (*models, self.rows, *classes)


def check_output(path: str | os.PathLike[str]) -> None:
    if Path(path).suffix.lower() not in (".csv", ".npy"):
        raise InputError(f"The output's name must end in .csv or .npy, and {path} does not.")
    check_new_file(path)


def write_predictions(path: str | os.PathLike[str], predictions: Predictions) -> None:
    shape, as_array = predictions.shape, Path(path).suffix.lower() == ".npy"
    with atomic_file(path, replace=False) as partial, partial.open("wb") as file:
        size = math.prod(shape) * (4 if as_array else 12)
        if size > shutil.disk_usage(partial).free:
            raise InputError(f"{path} would take about {size / 1e9:,.1f} GB, which the disk lacks. Use fewer rows.")
        if as_array:
            np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": shape})
        else:
            names = ["model", "row"] * (predictions.models is not None) + ["prediction"]
            names += [f"probability_{name}" for name in predictions.classes]
            file.write((",".join(map(csv_field, names)) + "\n").encode())
        for block in predictions.blocks:
            if as_array:
                file.write(np.ascontiguousarray(block.probabilities, "<f4").data)
            else:
                _write_lines(file, block, predictions)


def _write_lines(file: BinaryIO, block: Block, whole: Predictions) -> None:
    models, rows, classes = block.probabilities.shape
    flat = block.probabilities.reshape(-1, classes)
    columns = list(map(pa.array, flat.T))
    if whole.classes:
        columns.insert(0, pa.array([csv_field(name) for name in whole.classes]).take(flat.argmax(1)))
    if whole.models is not None:
        model, row = np.divmod(np.arange(models * rows), rows)
        columns = [pa.array(block.model + model), pa.array(block.row + row), *columns]
    lines = pc.binary_join_element_wise(*(pc.cast(column, pa.string()) for column in columns), ",")
    file.write(("\n".join(lines.to_pylist()) + "\n").encode())
