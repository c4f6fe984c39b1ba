"""The encoder and the MLP as one ONNX graph of standard operators. Its only numbers are theirs, and the calendar's."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper

from jaxcpi.data.encoder import FARTHEST, Encoder, OneHot, Scaled
from jaxcpi.formats.description import FORMAT
from jaxcpi.formats.onnx import patterns
from jaxcpi.tables import dates
from jaxcpi.tables.numbers import parse_number
from jaxcpi.tables.spelling import is_missing

OUTPUT = "probabilities"
OPSET = 20  # The first with RegexFullMatch.
_IR_VERSION = 9


def input_names(encoder: Encoder) -> dict[str, str]:
    """Each column's input. It has the column's name, unless the output has that."""
    spare = OUTPUT
    while spare in (OUTPUT, *encoder.columns):
        spare += "_"
    return {name: spare if name == OUTPUT else name for name in encoder.columns}


class Graph:
    """Collects nodes. Calling it adds one, with any argument that is not a name as a constant."""

    def __init__(self, taken: Sequence[str]) -> None:
        self.inputs: list[Any] = []
        self.nodes: list[Any] = []
        self.opsets = {"": OPSET}
        self.constants: list[Any] = []
        self.prefix = "_"
        while any(name.startswith(self.prefix) for name in taken):
            self.prefix += "_"

    def __call__(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        output = f"{self.prefix}{operator}{len(self.nodes)}"
        self.nodes.append(helper.make_node(operator, names, [output], **attributes))
        return output

    def add_input(self, name: str, kind: int, shape: Sequence[int]) -> None:
        self.inputs.append(helper.make_tensor_value_info(name, kind, ["rows", *shape]))

    def serialized(self, flow: str, width: int, about: Mapping[str, str], output: str = OUTPUT) -> bytes:
        nodes = [*self.nodes, helper.make_node("Identity", [flow], [output])]
        outputs = [helper.make_tensor_value_info(output, TensorProto.FLOAT, ["rows", width])]
        model = helper.make_model(
            helper.make_graph(nodes, "classifier", self.inputs, outputs, self.constants),
            opset_imports=[helper.make_opsetid(*opset) for opset in self.opsets.items()],
            ir_version=_IR_VERSION,
            producer_name="jaxcpi",
        )
        helper.set_model_props(model, dict(about))
        return bytes(model.SerializeToString())

    def finished(self, flow: str, classes: Sequence[str], about: Mapping[str, str]) -> bytes:
        """A whole model. Without classes it is a regression, whose output is ``predictions``."""
        return self.serialized(flow, len(classes) or 1, about, OUTPUT if classes else "predictions")

    def _constant(self, value: Any) -> str:
        name = f"{self.prefix}constant{len(self.constants)}"
        self.constants.append(
            numpy_helper.from_array(np.asarray(value, np.int64 if type(value) is int else None), name)
        )
        return name

    def matches(self, text: str, *forms: str) -> str:
        found = [self("RegexFullMatch", text, pattern=form) for form in forms]
        return found[0] if len(found) == 1 else self("Concat", *found, axis=1)

    def whole(self, flag: str) -> str:
        return self("Cast", flag, to=TensorProto.INT64)

    def single(self, value: str) -> str:
        return self("Cast", value, to=TensorProto.FLOAT)

    def double(self, value: str) -> str:
        return self("Cast", value, to=TensorProto.DOUBLE)


def description(encoder: Encoder | None, label: str, classes: Sequence[str], card: Mapping[str, Any]) -> dict[str, str]:
    """A model's metadata. Of its training, it tells no more than its card does."""
    names, parts = ({}, ()) if encoder is None else (input_names(encoder), encoder.parts)
    stored = {
        "classes": list(classes),
        "columns": {new: old for old, new in names.items()},
        "dates": [names[part.name] for part in parts if part.kind == "date"],
        "training": {name: card[name] for name in ("defense", "estimator", "hidden", "epochs") if name in card},
    }
    return {"jaxcpi_format": str(FORMAT), "label": label} | {name: json.dumps(value) for name, value in stored.items()}


def encoding_graph(encoder: Encoder) -> tuple[Graph, str]:
    """A graph of raw columns, and the name of their matrix in it."""
    names = input_names(encoder)
    graph, pieces = Graph(list(names.values())), []
    for part in encoder.parts:
        graph.add_input(names[part.name], TensorProto.FLOAT if part.kind == "number" else TensorProto.STRING, (1,))
        if isinstance(part, OneHot):
            pieces += _one_hot(graph, names[part.name], part, encoder)
        else:
            read = _number if part.kind == "number" else _date
            pieces += _scaled(graph, *read(graph, names[part.name], part, encoder), part)
    return graph, graph("Concat", *pieces, axis=1)


def dense_layers(
    graph: Graph, flow: str, arrays: Mapping[str, NDArray[np.float32]], target: Mapping[str, float] | None
) -> str:
    """The probabilities or the predictions, through ``layer0``, ``layer1`` and so on."""
    for index in range(sum(name.startswith("layer") for name in arrays) // 2):
        flow = graph("Relu", flow) if index else flow
        flow = graph("Gemm", flow, arrays[f"layer{index}.kernel"], arrays[f"layer{index}.bias"])
    if target is None:
        return graph("Softmax", flow, axis=1)
    return graph("Add", graph("Mul", flow, np.float32(target["scale"])), np.float32(target["mean"]))


def _one_hot(graph: Graph, text: str, part: OneHot, encoder: Encoder) -> list[str]:
    absent = graph.matches(text, patterns.missing_pattern(encoder.missing))
    if real := [*encoder.not_missing, *filter(is_missing, part.categories)]:
        absent = graph("And", absent, graph("Not", graph.matches(text, patterns.literal_pattern(real))))
    pieces = []
    if part.categories:
        present = graph("Not", absent)
        pieces.append(
            graph.single(graph("And", graph.matches(text, *patterns.category_patterns(part.categories)), present))
        )
        if part.pooled:
            pieces.append(graph("Sub", graph.single(present), graph("ReduceMax", pieces[0], np.array([1], np.int64))))
    return pieces + ([graph.single(absent)] if part.missing else [])


def _scaled(graph: Graph, value: str, absent: str, part: Scaled) -> list[str]:
    standard = graph.single(graph("Div", graph("Sub", value, part.mean), part.scale))
    clipped = graph("Clip", standard, np.float32(-FARTHEST), np.float32(FARTHEST))
    return [graph("Where", absent, np.float32(0), clipped), *([graph.single(absent)] if part.missing else [])]


def _number(graph: Graph, value: str, part: Scaled, encoder: Encoder) -> tuple[str, str]:
    absent = graph("Or", graph("IsNaN", value), graph("IsInf", value))
    for text in encoder.missing:
        if abs(code := parse_number(text)[0]) < np.finfo(np.float32).max:
            absent = graph("Or", absent, graph("Equal", value, np.float32(code)))
    return graph.double(value), absent


def _date(graph: Graph, text: str, part: Scaled, encoder: Encoder) -> tuple[str, str]:
    """Days since 1970, and whether the text is no date."""
    is_serial = graph.matches(text, f" *{dates.SERIAL} *")
    serial = graph.double(graph("Where", is_serial, text, np.array(["0"], object)))
    serial = graph("Round", graph("Mul", graph("Sub", serial, float(dates.SERIAL_OF_1970)), 86400.0))
    written = graph.double(graph("Add", graph("Mul", _days(graph, text, part.style), 86400), _seconds(graph, text)))
    absent = graph("Not", graph("Or", is_serial, graph.matches(text, patterns.date_pattern(part.style))))
    if encoder.missing:
        absent = graph("Or", absent, graph.matches(text, patterns.missing_pattern(encoder.missing)))
    return graph("Div", graph("Where", is_serial, serial, written), 86400.0), absent


def _field(graph: Graph, text: str, field: str, order: str | None = None) -> str:
    bits = patterns.bit_patterns(field, order)
    return graph("MatMul", graph.whole(graph.matches(text, *bits)), 1 << np.arange(len(bits), dtype=np.int64)[:, None])


def _days(graph: Graph, text: str, order: str | None) -> str:
    century, year, month, day = (_field(graph, text, field, order) for field in ("century", "year", "month", "day"))
    implied = graph("Add", graph.whole(graph("Less", year, dates.PIVOT)), 19)
    year = graph("Add", year, graph("Mul", graph("Where", graph("Greater", century, 0), century, implied), 100))
    # Years are counted from March, so that a leap day comes last.
    early = graph.whole(graph("Less", month, 3))
    year, month = graph("Sub", year, early), graph("Add", graph("Sub", month, 3), graph("Mul", early, 12))
    leaps = graph("Add", graph("Sub", graph("Div", year, 4), graph("Div", year, 100)), graph("Div", year, 400))
    in_year = graph("Add", graph("Div", graph("Add", graph("Mul", month, 153), 2), 5), day)
    return graph("Sub", graph("Add", graph("Add", graph("Mul", year, 365), leaps), in_year), 719469)


def _seconds(graph: Graph, text: str) -> str:
    hour, minute, second = (_field(graph, text, field) for field in ("hour", "minute", "second"))
    midnight = graph("And", graph.matches(text, patterns.half_day_pattern("a")), graph("Equal", hour, 12))
    afternoon = graph("And", graph.matches(text, patterns.half_day_pattern("p")), graph("Less", hour, 12))
    hour = graph("Add", hour, graph("Mul", graph("Sub", graph.whole(afternoon), graph.whole(midnight)), 12))
    return graph("Add", graph("Mul", graph("Add", graph("Mul", hour, 60), minute), 60), second)
