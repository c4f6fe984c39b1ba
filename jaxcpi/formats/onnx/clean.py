"""An ONNX file without its descriptions, and with its statistics folded into the steps beside them where that is exact.

Each fold is kept only if the model still answers the same on made-up rows.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import onnx

from jaxcpi.errors import InputError
from jaxcpi.formats.format import TREES_REMAIN, Cleaned, FilePath
from jaxcpi.formats.onnx.folding import fold_base_values, fold_batch_norms, fold_scalers
from jaxcpi.formats.onnx.read import drop_unused, load_onnx, session_of, values_of
from jaxcpi.formats.onnx.scan import OWN_KEYS, scan
from jaxcpi.formats.statement import DEVIATION, MEAN, RANGE, ScanResult

_ROWS = 256
_TOLERANCE = 5e-6


def clean(model: onnx.ModelProto) -> Cleaned:
    _strip(model)
    flows = scan(found := ScanResult(), model)
    widths = {name: len(columns) for name, columns in flows.items()}
    folds: dict[str, Callable[[onnx.GraphProto], bool]] = {
        "Scalers, which are folded into the weights after them.": lambda graph: fold_scalers(graph, widths),
        "Batch norms' statistics, which are folded into their scales and shifts.": fold_batch_norms,
        "The trees' base values, which are moved into the first trees' leaves.": fold_base_values,
    }
    removed, feed = ["Descriptions and metadata."], None
    for words, fold in folds.items():
        (folded := onnx.ModelProto()).CopyFrom(model)
        if fold(folded.graph):
            feed = feed or _made_up_rows(model, found, flows)
            drop_unused(folded.graph)
            if _answers_alike(model, folded, feed):
                model, removed = folded, [*removed, words]
    trees = any(node.op_type.startswith("TreeEnsemble") for node in model.graph.node)
    remains = [TREES_REMAIN if trees else "The weights, whose sizes still follow their columns' deviations."]
    return Cleaned(model.SerializeToString(), removed, remains, ["Code that reads the metadata."])


def _strip(model: onnx.ModelProto) -> None:
    kept = {each.key: each.value for each in model.metadata_props if each.key in OWN_KEYS}
    onnx.helper.set_model_props(model, kept if "jaxcpi_format" in kept else {})
    model.ClearField("doc_string")
    model.ClearField("training_info")
    graph = model.graph
    for part in (graph, *graph.node, *graph.initializer, *graph.input, *graph.output, *graph.value_info):
        part.ClearField("doc_string")
        part.ClearField("metadata_props")
    for attribute in (each for node in graph.node for each in node.attribute if each.name == "nodes_hitrates"):
        attribute.floats[:] = [1.0] * len(attribute.floats)
    drop_unused(graph)


def _made_up_rows(model: onnx.ModelProto, found: ScanResult, flows: dict[str, Any]) -> dict[str, np.ndarray]:
    """Around the means that the file states, since that is where a fold loses digits."""
    generator, feed = np.random.default_rng(0), {}
    told = {(each.column, each.figure): (each.low or 0, each.high or 0) for each in found.statements}
    lists = [
        each for node in model.graph.node for each in node.attribute if each.name in ("cats_strings", "keys_strings")
    ]
    defaults = {tensor.name for tensor in model.graph.initializer}
    for value in (each for each in model.graph.input if each.name not in defaults):
        tensor, names = value.type.tensor_type, [column.name for column in flows.get(value.name, ())]
        shape = [size.dim_value or (1 if place else _ROWS) for place, size in enumerate(tensor.shape.dim)]
        if tensor.elem_type == onnx.TensorProto.STRING or np.prod(shape, dtype=float) > 1e7:
            choices = (
                (names and found.inputs.get(names[0])) or [text for each in lists for text in values_of(each)] or [""]
            )
            feed[value.name] = generator.choice(
                np.array(choices, object), shape if np.prod(shape, dtype=float) <= 1e7 else 0
            )
            continue
        rows = generator.normal(size=shape)
        for place, name in enumerate(names if len(shape) == 2 else ()):
            middle = np.mean(told.get((name, MEAN), told.get((name, RANGE), 0)))
            rows[:, place] = middle + rows[:, place] * np.mean(told.get((name, DEVIATION), 1))
            if categories := found.inputs.get(name):
                rows[:, place] = generator.choice(np.array(categories, float), len(rows))
        feed[value.name] = rows.astype(onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type))
    return feed


def _answers_alike(model: onnx.ModelProto, folded: onnx.ModelProto, feed: dict[str, np.ndarray]) -> bool:
    try:
        sessions = [session_of(each, "") for each in (model, folded)]
    except InputError:
        return False
    try:
        answers = [session.run(None, feed) for session in sessions]
    except Exception:  # ONNX Runtime's errors share no other base.
        return False
    for pair in zip(*answers, strict=True):
        old, new = (np.array([list(row.values()) if isinstance(row, dict) else row for row in each]) for each in pair)
        if old.dtype.kind != "f":
            if not np.array_equal(old, new):
                return False
        elif old.shape != new.shape or not (abs(old - new) <= _TOLERANCE * max(abs(old).max(initial=0), 1)).all():
            return False
    return True


def clean_file(path: FilePath) -> Cleaned:
    return clean(load_onnx(path))
