"""Checking a cleaned ONNX file. See ``formats/verification.py``."""

import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx

from jaxcpi.formats.onnx.read import load_onnx, session_of, values_of
from jaxcpi.formats.onnx.scan import scan
from jaxcpi.formats.onnx.search import float_arrays
from jaxcpi.formats.scanning.made_up import ValueMaker
from jaxcpi.formats.statement import ScanResult
from jaxcpi.formats.verification import Numbers

LIBRARIES = ("onnxruntime",)
TOLERANCE = 5e-6
_ROWS = 256
_MOST_VALUES = 1_000_000


def made_up_rows(path: Path) -> dict[str, np.ndarray]:
    model = load_onnx(path)
    flows, feed = scan(found := ScanResult(), model), {}
    maker, defaults = ValueMaker(found), {tensor.name for tensor in model.graph.initializer}
    lists = (each for node in model.graph.node for each in node.attribute if each.name.endswith("s_strings"))
    words = [text for each in lists if each.name.startswith(("cats", "keys")) for text in values_of(each)]
    inputs = {each.name: each.type.tensor_type for each in model.graph.input if each.name not in defaults}
    shapes = {name: [size.dim_value for size in tensor.shape.dim] for name, tensor in inputs.items()}
    widest = max((math.prod(size or 1 for size in shape[1:]) for shape in shapes.values()), default=1)
    rows = min(_ROWS, max(_MOST_VALUES // widest, 1))
    for name, tensor in inputs.items():
        shape = [size or (1 if place else rows) for place, size in enumerate(shapes[name])]
        columns = [column.name for column in flows.get(name, ())] or [""]
        count = math.prod(shape) // len(columns)
        if tensor.elem_type == onnx.TensorProto.STRING:
            feed[name] = maker.texts(columns[0], math.prod(shape), words).reshape(shape)
        else:
            values = np.column_stack([maker.numbers(column, count) for column in columns]).reshape(shape)
            feed[name] = values.astype(onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type))
    return feed


def predict(path: Path, rows: dict[str, np.ndarray]) -> list[Any]:
    outputs = session_of(load_onnx(path), "it", threads=1).run(None, rows)
    return [
        [list(row.values()) if isinstance(row, dict) else row for row in each] if isinstance(each, list) else each
        for each in outputs
    ]


def stored_numbers(path: Path) -> Numbers:
    return ((f"the {place}", values) for place, values in float_arrays(path))
