"""Opening someone's ONNX file, and walking through all that it holds."""

import os
from collections.abc import Iterator
from typing import Any

import onnx
from google.protobuf.message import DecodeError

from jaxcpi.errors import InputError
from jaxcpi.formats.description import check_stored_format
from jaxcpi.tables.spelling import quoted

_MOST_BYTES = 2**31 - 1  # Protocol Buffers' own limit.


def load_onnx(path: str | os.PathLike[str]) -> onnx.ModelProto:
    """Read one self-contained file. No other file is opened, whatever the model refers to."""
    try:
        with open(os.path.expanduser(path), "rb") as file:
            if os.fstat(file.fileno()).st_size > _MOST_BYTES:
                raise InputError(f"{path} is past the limit of 2 GB for an ONNX file.")
            model = onnx.ModelProto.FromString(file.read(_MOST_BYTES))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except DecodeError:
        model = onnx.ModelProto()
    names = [value.name for value in (*model.graph.input, *model.graph.output)]
    names += [name for node in model.graph.node for name in (node.op_type, *node.input)]
    garbled = any(isinstance(name, bytes) for name in names)  # How Protocol Buffers returns text that is not UTF-8.
    if garbled or not (model.graph.node and model.graph.output and model.opset_import):
        raise InputError(f"{path} is not an ONNX model, or it is damaged. Export the model to ONNX first.")
    if (version := properties(model).get("jaxcpi_format")) is not None:
        check_stored_format(version, path)
    for place, value in constants(model):
        if isinstance(value, onnx.TensorProto) and (value.external_data or value.data_location == value.EXTERNAL):
            raise InputError(
                f"{path} keeps its {place} in another file. Save the model as one file: onnx.save(onnx.load(OLD), NEW)."
            )
    return model


def properties(model: onnx.ModelProto) -> dict[str, str]:
    return {entry.key: entry.value for entry in model.metadata_props}


def constants(model: onnx.ModelProto) -> Iterator[tuple[str, Any]]:
    """Every tensor and every list of floats, with its place in words. Subgraphs and functions are included."""
    for body in (model.graph, *model.functions):
        yield from _constants(body)
    for training in model.training_info:
        yield from _constants(training.initialization)
        yield from _constants(training.algorithm)


def _constants(body: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(body, onnx.GraphProto):
        sparse = [part for tensor in body.sparse_initializer for part in (tensor.values, tensor.indices)]
        for tensor in (*body.initializer, *sparse):
            yield f"initializer {quoted(str(tensor.name))}", tensor
    else:
        for attribute in body.attribute_proto:
            yield from _attribute(attribute, f"function {quoted(str(body.name))}")
    for node in body.node:
        for attribute in node.attribute:
            yield from _attribute(attribute, f"{node.op_type} node {quoted(str(node.name or ' '.join(node.output)))}")


def _attribute(attribute: onnx.AttributeProto, owner: str) -> Iterator[tuple[str, Any]]:
    place = f"{quoted(str(attribute.name))} of {owner}"
    if floats := [attribute.f] * attribute.HasField("f") + list(attribute.floats):
        yield place, floats
    tensors = [attribute.t] * attribute.HasField("t") + list(attribute.tensors)
    for sparse in [attribute.sparse_tensor] * attribute.HasField("sparse_tensor") + list(attribute.sparse_tensors):
        tensors += [sparse.values, sparse.indices]
    for tensor in tensors:
        yield place, tensor
    for graph in [attribute.g] * attribute.HasField("g") + list(attribute.graphs):
        for inner, value in _constants(graph):
            yield f"{inner}, in {place}", value
