"""The parts of an ONNX file that scan has not understood.

A constant is accounted for if scan has read it, if it is a layer's or a tree's own parameter, if it acts elementwise on
what such a layer puts out, or if it is a round number. What is done to the inputs before any layer is preprocessing,
whose constants are as a rule statistics of the training rows.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np
import onnx

from jaxcpi.formats.onnx.read import constant_inputs, values_of
from jaxcpi.formats.scanning.matching import is_round
from jaxcpi.tables.spelling import quoted

_LAYERS = re.compile(
    r"MatMul\w*|Gemm|Q?\w*Conv\w*|LSTM|GRU|RNN|Einsum|Attention|\w+Normalization|DequantizeLinear|"
    r"Linear(Classifier|Regressor)|TreeEnsemble\w*|SVM(Classifier|Regressor)"
)
_ELEMENTWISE = {
    *("Add", "Sub", "Mul", "Div", "Pow", "Sum", "Clip", "Max", "Min", "Where", "Greater", "Less", "Equal", "PRelu"),
    *("Concat", "Elu", "Selu", "Celu", "LeakyRelu", "HardSigmoid", "QuantizeLinear"),
}
_FORWARDING = ("Constant", "Identity", "Cast")
_RESHAPING = ("Transpose", "Reshape", "Unsqueeze", "Squeeze", "Expand", "Slice", "Split")
_FIGURE_IN_TEXT = re.compile(r"\d[.,]\d|\d ?%|\d{3}")
_EXPORTERS_NOTE = re.compile(r"pkg\.|namespace$")
_MOST_ROUND = 64


def unread_parts(model: onnx.ModelProto, read: Collection[str]) -> Iterator[str]:
    """``read`` has the names of the nodes' outputs, and of the constants, that scan has accounted for."""
    graph = model.graph
    described: tuple[Any, ...] = (model, graph, *graph.input, *graph.output, *graph.initializer, *graph.node)
    # PyTorch describes each node by its place in the source code.
    if any(_FIGURE_IN_TEXT.search(str(each.doc_string)) and ".py" not in str(each.doc_string) for each in described):
        yield "its descriptions (doc_string)"
    for each in described[1:]:
        for entry in getattr(each, "metadata_props", ()):
            if not _EXPORTERS_NOTE.match(str(entry.key)):
                yield f"the metadata {quoted(str(entry.key))}"
    if model.training_info or graph.sparse_initializer:
        yield "its training information" if model.training_info else "its sparse constants"
    used: set[str] = {value.name for value in graph.output}
    for body in (graph, *model.functions):
        yield from _in_nodes(body, {}, set(), read, used)
    for name, tensor in constant_inputs(graph).items():
        if (name not in used or name in {value.name for value in graph.output}) and _holds_figures(tensor):
            yield f"the constant {quoted(str(name))}, which no layer uses"


def _in_nodes(
    body: onnx.GraphProto | onnx.FunctionProto,
    outer: Mapping[str, onnx.TensorProto],
    hidden: set[str],
    read: Collection[str],
    used: set[str],
) -> Iterator[str]:
    """``hidden`` has the values that have passed through a layer."""
    own = body if isinstance(body, onnx.GraphProto) else onnx.GraphProto(node=body.node)
    constants = {**outer, **constant_inputs(own)}
    for node in body.node:
        used.update(node.input)
        taken = [constants[name] for name in node.input if name in constants and name not in read]
        if node.output and node.op_type in _RESHAPING and node.input and node.input[0] in constants:
            constants[node.output[0]] = constants[node.input[0]]
            continue
        is_lookup = node.op_type == "Gather" and node.input[0] in constants and len(constants[node.input[0]].dims) == 2
        is_layer, after_layer = bool(_LAYERS.fullmatch(node.op_type)) or is_lookup, not hidden.isdisjoint(node.input)
        if is_layer or after_layer:
            hidden.update(node.output)
        if not node.output or node.output[0] in read or node.op_type in _FORWARDING or is_layer:
            continue
        for attribute in node.attribute:
            for inner in (attribute.g, *attribute.graphs) if attribute.HasField("g") else attribute.graphs:
                yield from _in_nodes(inner, constants, hidden, read, used)
        if after_layer and node.op_type in _ELEMENTWISE:
            continue
        taken += [tensor for each in node.attribute for tensor in (each.t, *each.tensors)]
        lists = (np.append(values_of(each), each.f) for each in node.attribute if each.floats or each.f)
        if any(map(_holds_figures, taken)) or not all(map(_are_round, lists)):
            yield f"the constants of the {node.op_type} node {quoted(str(node.name or node.output[0]))}"


def _holds_figures(tensor: onnx.TensorProto) -> bool:
    """A list of whole numbers is a shape or a set of indices, and a matrix of them may be rows."""
    if tensor.data_type in (tensor.UNDEFINED, tensor.STRING, tensor.BOOL):
        return False
    if sum(size > 1 for size in tensor.dims) > 1 and math.prod(tensor.dims) > _MOST_ROUND:
        return True
    values = onnx.numpy_helper.to_array(tensor)
    return values.dtype.kind not in "iu" and not _are_round(values.astype(float))


def _are_round(values: np.ndarray) -> bool:
    distinct = np.unique(values[(abs(values) > 1e-6) & (abs(values) < 1e30)])
    return len(distinct) <= _MOST_ROUND and all(is_round(value, 2) for value in distinct.tolist())
