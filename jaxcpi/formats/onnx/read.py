"""Opening someone's ONNX file, and walking through all that it holds."""

import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError

from jaxcpi.errors import InputError
from jaxcpi.formats.damage import opened
from jaxcpi.formats.description import check_stored_format
from jaxcpi.tables.spelling import quoted

_MOST_BYTES = 2**31 - 1  # Protocol Buffers' own limit.


def load_onnx(path: str | os.PathLike[str]) -> onnx.ModelProto:
    """Whatever the model refers to, no other file is opened but its name with ``.data``, as PyTorch writes it."""
    try:
        with opened(path) as file:
            if (size := os.fstat(file.fileno()).st_size) > _MOST_BYTES:
                raise InputError(f"{path} is past the limit of 2 GB for an ONNX file.")
            model = onnx.ModelProto.FromString(file.read())
    except DecodeError:
        model = onnx.ModelProto()
    names = [value.name for value in (*model.graph.input, *model.graph.output)]
    names += [name for node in model.graph.node for name in (node.op_type, *node.input)]
    garbled = any(isinstance(name, bytes) for name in names)  # How Protocol Buffers returns text that is not UTF-8.
    if garbled or not (model.graph.node and model.graph.output and model.opset_import):
        raise InputError(f"{path} is not an ONNX model, or it is damaged. Export the model to ONNX first.")
    if (version := properties(model).get("jaxcpi_format")) is not None:
        check_stored_format(version, path)
    room = _MOST_BYTES - size
    for place, value in constants(model, lists=False):
        if value.external_data or value.data_location == value.EXTERNAL:
            room -= _take_in(value, place, path, room)
    return model


def _take_in(tensor: onnx.TensorProto, place: str, path: str | os.PathLike[str], room: int) -> int:
    """Move a tensor's values from the file beside the model into it. Returns their size."""
    about, beside = {entry.key: entry.value for entry in tensor.external_data}, f"{os.path.expanduser(path)}.data"
    ends = [str(about.get(key, default)) for key, default in (("offset", 0), ("length", ""))]
    if (
        about.get("location") != os.path.basename(beside)
        or os.path.islink(beside)
        or not all(end.isdecimal() and len(end) < 19 for end in ends)
    ):
        raise InputError(
            f"{path} keeps its {place} in another file. Save the model as one file: onnx.save(onnx.load(OLD), NEW)."
        )
    if (length := int(ends[1])) > room:
        raise InputError(f"{path} is past the limit of 2 GB for an ONNX file.")
    with opened(beside) as file:
        file.seek(int(ends[0]))
        tensor.raw_data = file.read(length)
    if len(tensor.raw_data) < length:
        raise InputError(f"{beside} is cut short.")
    tensor.ClearField("external_data")
    tensor.ClearField("data_location")
    return length


def attributes_of(node: onnx.NodeProto) -> dict[str, onnx.AttributeProto]:
    return {attribute.name: attribute for attribute in node.attribute}


def values_of(attribute: onnx.AttributeProto) -> np.ndarray:
    """A list or a tensor, flat, with text decoded."""
    if attribute.HasField("t"):
        return onnx.numpy_helper.to_array(attribute.t).ravel()
    if attribute.strings:
        return np.array([text.decode(errors="replace") for text in attribute.strings], object)
    return np.array(attribute.floats, np.float32) if attribute.floats else np.array(attribute.ints, np.int64)


def constant_inputs(graph: onnx.GraphProto) -> dict[str, onnx.TensorProto]:
    """The tensors that nodes can take, by name."""
    tensors = {tensor.name: tensor for tensor in graph.initializer}
    for node in (node for node in graph.node if node.output):
        if node.op_type == "Constant" and "value" in (given := attributes_of(node)):
            tensors[node.output[0]] = given["value"].t
        elif node.op_type in ("Identity", "Cast") and node.input and node.input[0] in tensors:
            tensors[node.output[0]] = tensors[node.input[0]]
    return tensors


def drop_unused(graph: onnx.GraphProto) -> None:
    """Nodes and constants that no output needs."""

    def taken(node: onnx.NodeProto) -> set[str]:
        bodies = [body for given in node.attribute for body in (given.g, *given.graphs)]
        inner = [taken(each) for body in bodies for each in body.node]
        return set(node.input).union(*inner, (value.name for body in bodies for value in body.output))

    needed, makers = set[str](), {name: node for node in graph.node for name in node.output}
    for name in (waiting := [value.name for value in graph.output]):
        waiting += taken(makers[name]) if name in makers and name not in needed else ()
        needed.add(name)
    for at, node in reversed(list(enumerate(graph.node))):
        if needed.isdisjoint(node.output):
            del graph.node[at]
    unused = {tensor.name for tensor in graph.initializer} - needed
    for values in (graph.initializer, graph.input, graph.value_info):
        for at in reversed([at for at, value in enumerate(values) if value.name in unused]):
            del values[at]


def properties(model: onnx.ModelProto) -> dict[str, str]:
    return {entry.key: entry.value for entry in model.metadata_props}


def constants(model: onnx.ModelProto, lists: bool = True) -> Iterator[tuple[str, Any]]:
    """Every tensor and every list of floats, with its place in words. Subgraphs and functions are included."""
    training = [graph for each in model.training_info for graph in (each.initialization, each.algorithm)]
    for body in (model.graph, *model.functions, *training):
        for place, value in _constants(body):
            if isinstance(value, onnx.TensorProto):
                yield place, value
            elif lists:
                yield place, [value.f, *value.floats] if value.HasField("f") else list(value.floats)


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
    if attribute.HasField("f") or attribute.floats:
        yield place, attribute
    tensors = _one_and_many(attribute, "t", "tensors")
    for sparse in _one_and_many(attribute, "sparse_tensor", "sparse_tensors"):
        tensors += [sparse.values, sparse.indices]
    for tensor in tensors:
        yield place, tensor
    for graph in _one_and_many(attribute, "g", "graphs"):
        for inner, value in _constants(graph):
            yield f"{inner}, in {place}", value


def _one_and_many(attribute: onnx.AttributeProto, one: str, many: str) -> list[Any]:
    return [*([getattr(attribute, one)] if attribute.HasField(one) else []), *getattr(attribute, many)]


def session_of(model: onnx.ModelProto, path: object, threads: int = 0) -> Any:
    """With 0 ``threads``, it takes one for each core."""
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = threads
    options.log_severity_level = 4  # It would print each error before raising it.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # Idle threads would slow training.
    try:
        return onnxruntime.InferenceSession(
            model.SerializeToString(), options, providers=["CPUExecutionProvider"], enable_fallback=False
        )
    except Exception as error:  # ONNX Runtime's errors share no other base.
        raise InputError(f"ONNX Runtime cannot load {path}: {cause_of(error)}") from None


def cause_of(error: Exception) -> str:
    return " ".join(str(error).split(" : ", 3)[-1].split())[-400:]
