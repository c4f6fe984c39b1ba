"""An ONNX file without its descriptions, and with its statistics folded into the steps beside them where that is exact.

Each fold is kept only if the model still answers the same on made-up rows.
"""

import tempfile
from collections.abc import Callable
from pathlib import Path

import onnx

from jaxcpi.formats.format import TREES_REMAIN, Cleaned, FilePath
from jaxcpi.formats.onnx.folding import fold_base_values, fold_batch_norms, fold_scalers
from jaxcpi.formats.onnx.read import drop_unused, load_onnx
from jaxcpi.formats.onnx.scan import OWN_KEYS, scan
from jaxcpi.formats.statement import ScanResult
from jaxcpi.formats.verification import compare_predictions


def clean(model: onnx.ModelProto) -> Cleaned:
    _strip(model)
    widths = {name: len(columns) for name, columns in scan(ScanResult(), model).items()}
    folds: dict[str, Callable[[onnx.GraphProto], bool]] = {
        "Scalers, which are folded into the weights after them.": lambda graph: fold_scalers(graph, widths),
        "Batch norms' statistics, which are folded into their scales and shifts.": fold_batch_norms,
        "The trees' base values, which are moved into the first trees' leaves.": fold_base_values,
    }
    removed, original = ["Descriptions and metadata."], model
    for words, fold in folds.items():
        (folded := onnx.ModelProto()).CopyFrom(model)
        if fold(folded.graph):
            drop_unused(folded.graph)
            if _predict_the_same(original, folded):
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


def _predict_the_same(original: onnx.ModelProto, folded: onnx.ModelProto) -> bool:
    with tempfile.TemporaryDirectory(prefix="jaxcpi-") as folder:
        (old := Path(folder, "original.onnx")).write_bytes(original.SerializeToString())
        (new := Path(folder, "folded.onnx")).write_bytes(folded.SerializeToString())
        return compare_predictions("onnx", old, new).outcome == "same"


def clean_file(path: FilePath) -> Cleaned:
    return clean(load_onnx(path))
