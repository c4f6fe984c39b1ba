"""Rewriting a graph so that it computes the same from other constants. Each fold returns whether it found any work."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import onnx
from onnx.numpy_helper import from_array, to_array

from jaxcpi.formats.onnx.read import attributes_of, constant_inputs, values_of
from jaxcpi.formats.onnx.scan import PASSING

Line = tuple[np.ndarray, np.ndarray]
"""Each column's slope and intercept."""
_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)


@dataclass
class _Graph:
    graph: onnx.GraphProto
    widths: Mapping[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.constants = constant_inputs(self.graph)
        self.makers = {node.output[0]: node for node in self.graph.node if node.output}
        self.users = {name: node for node in self.graph.node for name in node.input}
        self.uses = Counter(
            [*(name for node in self.graph.node for name in node.input), *(each.name for each in self.graph.output)]
        )

    def constant(self, node: onnx.NodeProto, place: int) -> np.ndarray | None:
        known = place < len(node.input) and node.input[place] in self.constants
        return to_array(self.constants[node.input[place]]).astype(float) if known else None

    def put(self, node: onnx.NodeProto, place: int, values: np.ndarray) -> None:
        """As a constant of its own, since the old one may be shared."""
        name, kind = f"{node.output[0]}/constant{place}", to_array(self.constants[node.input[place]]).dtype
        while name in self.constants:
            name += "_"
        self.graph.initializer.append(from_array(values.astype(kind), name))
        self.constants[name], node.input[place] = self.graph.initializer[-1], name

    def line_of(self, node: onnx.NodeProto) -> Line | None:
        """What a node does, if it scales and shifts each column by constants."""
        given, value = attributes_of(node), self.constant(node, 1)
        if node.op_type == "Scaler":
            offset, scale = (values_of(given[key]).astype(float) for key in ("offset", "scale"))
            return scale, -offset * scale
        if value is None or value.ndim > 2 or value.size != np.atleast_1d(value).shape[-1]:
            return None
        if node.op_type == "BatchNormalization":
            shift, mean, variance = (self.constant(node, place) for place in (2, 3, 4))
            if shift is None or mean is None or variance is None:
                return None
            slope = value / np.sqrt(variance + (given["epsilon"].f if "epsilon" in given else 1e-5))
            return slope, shift - mean * slope
        one, value = np.ones(1), value.ravel()
        return {"Add": (one, value), "Sub": (one, -value), "Mul": (value, 0 * one), "Div": (1 / value, 0 * one)}.get(
            node.op_type
        )

    def line_into(self, name: str, width: int, folded: list[onnx.NodeProto]) -> Line:
        """All the scaling on the way to a matrix that nothing else uses. Its nodes are added to ``folded``."""
        node = self.makers.get(name) if self.uses[name] == 1 else None
        if (
            node is not None
            and node.op_type in PASSING
            and attributes_of(node).get("to", onnx.AttributeProto(i=1)).i in _FLOATS
        ):
            return self.line_into(node.input[0], width, folded)
        if node is not None and node.op_type == "Concat":
            widths = [self.widths.get(each, 0) for each in node.input]
            widths = [each or width - sum(widths) for each in widths] if widths.count(0) == 1 else widths
            if sum(widths) == width and min(widths) > 0:
                lines = [self.line_into(each, size, folded) for each, size in zip(node.input, widths, strict=True)]
                return np.concatenate([line[0] for line in lines]), np.concatenate([line[1] for line in lines])
        elif (
            node is not None and (line := self.line_of(node)) is not None and {len(each) for each in line} <= {1, width}
        ):
            slope, intercept = self.line_into(node.input[0], width, folded)
            folded.append(node)
            return slope * line[0], intercept * line[0] + line[1]
        return np.ones(width), np.zeros(width)


def fold_scalers(graph: onnx.GraphProto, widths: Mapping[str, int]) -> bool:
    """(slope · x + intercept) · W + b is x · (slope · W) + (intercept · W + b)."""
    view, changed = _Graph(graph, widths), False
    for node in graph.node:
        given, folded = attributes_of(node), []  # type: ignore[var-annotated]
        if node.op_type in ("LinearClassifier", "LinearRegressor") and "intercepts" in given:
            weights = values_of(given["coefficients"]).astype(float).reshape(len(given["intercepts"].floats), -1)
            slope, intercept = view.line_into(node.input[0], weights.shape[1], folded)
            given["intercepts"].floats[:] = (values_of(given["intercepts"]) + weights @ intercept).tolist()
            given["coefficients"].floats[:] = (weights * slope).ravel().tolist()
        elif node.op_type in ("Gemm", "MatMul") and (matrix := view.constant(node, 1)) is not None and matrix.ndim == 2:
            adder, place = _adder(view, node)
            if adder is None or (bias := view.constant(adder, place)) is None:
                continue
            turned = "transB" in given and given["transB"].i
            slope, intercept = view.line_into(node.input[0], len(weights := matrix.T if turned else matrix), folded)
            if folded:
                view.put(adder, place, bias + intercept @ weights)
                view.put(node, 1, matrix * (slope if turned else slope[:, None]))
        for each in folded:
            _pass_through(each)
        changed |= bool(folded)
    return changed


def _adder(view: _Graph, node: onnx.NodeProto) -> tuple[onnx.NodeProto | None, int]:
    """The node that adds a layer's bias, and the bias's place among its inputs."""
    if node.op_type == "Gemm":
        return node, 2
    for _ in range(8):
        after = view.users.get(node.output[0]) if view.uses[node.output[0]] == 1 else None
        if after is None or after.op_type not in (*PASSING, "Add"):
            break
        if after.op_type == "Add":
            return after, int(after.input[0] == node.output[0])
        node = after
    return None, 0


def _pass_through(node: onnx.NodeProto) -> None:
    """A scaler also turns whole numbers into floats."""
    to: dict[str, Any] = {"to": onnx.TensorProto.FLOAT} if node.op_type == "Scaler" else {}
    node.CopyFrom(onnx.helper.make_node("Cast" if to else "Identity", node.input[:1], node.output[:1], node.name, **to))


def fold_batch_norms(graph: onnx.GraphProto) -> bool:
    view, changed = _Graph(graph), False
    for node in (node for node in graph.node if node.op_type == "BatchNormalization"):
        if (line := view.line_of(node)) is not None and np.any(view.constant(node, 3)):
            epsilon = attributes_of(node).get("epsilon", onnx.AttributeProto(f=1e-5)).f
            for place, values in enumerate((*line, 0 * line[0], 0 * line[0] + 1 - epsilon), 1):
                view.put(node, place, values)
            changed = True
    return changed


def fold_base_values(graph: onnx.GraphProto) -> bool:
    changed = False
    for node in (node for node in graph.node if node.op_type in ("TreeEnsembleClassifier", "TreeEnsembleRegressor")):
        given, kind = attributes_of(node), "class" if node.op_type.endswith("Classifier") else "target"
        if not {"base_values", f"{kind}_weights"} <= set(given) or not (base := values_of(given["base_values"])).any():
            continue
        weights, outputs, trees = (values_of(given[f"{kind}_{key}"]) for key in ("weights", "ids", "treeids"))
        # A model of two classes may keep one score, under either class's number.
        for output, value in zip(np.unique(outputs), base[-len(np.unique(outputs)) :], strict=False):
            weights[(outputs == output) & (trees == trees[outputs == output].min())] += value
        # ONNX Runtime labels by another threshold where no weight is negative.
        if kind == "class" and (weights >= 0).all() != (values_of(given["class_weights"]) >= 0).all():
            continue
        given[f"{kind}_weights"].floats[:], given["base_values"].floats[:] = weights.tolist(), [0.0] * len(base)
        changed = True
    return changed
