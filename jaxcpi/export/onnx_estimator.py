"""A fitted estimator as an ONNX graph, through skl2onnx, and onnxmltools for the boosting libraries."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import Any

import numpy as np
import onnx
from onnx import TensorProto

from jaxcpi.data.encoder import Encoder
from jaxcpi.export.onnx_graph import OPSET, Graph, encoding_graph, input_names
from jaxcpi.export.onnx_images import INPUT, image_graph
from jaxcpi.study.estimator_inputs import library_of, parts_of
from jaxcpi.study.estimators import Fitted
from jaxcpi.study.fitting import NumberedClasses, places_of

_CONVERTERS = {"xgboost": ("XGBoost", "convert_xgboost"), "lightgbm": ("LightGbm", "convert_lightgbm")}


def estimator_graph(
    fitted: Fitted, encoder: Encoder | None, names: Mapping[str, Any], shape: Sequence[int]
) -> tuple[Graph, str]:
    """The graph, and the name of its probabilities. Converters raise errors of every kind.

    Args:
        fitted: The estimator.
        encoder: None for images.
        names: What the estimator calls each of the encoder's columns.
        shape: That of one encoded row, or of one image.
    """
    from skl2onnx.common.data_types import FloatTensorType, StringTensorType

    if encoder is not None and fitted.columns is not None:
        feeds, types = list(input_names(encoder).values()), []
        graph = Graph(feeds)
        for feed, part in zip(feeds, encoder.parts, strict=True):
            number = part.kind == "number"
            graph.add_input(feed, TensorProto.FLOAT if number else TensorProto.STRING, (1,))
            types.append((str(names[part.name]), (FloatTensorType if number else StringTensorType)([None, 1])))
    else:
        graph, matrix = (image_graph(shape), INPUT) if encoder is None else encoding_graph(encoder)
        feeds, types = [graph("Flatten", matrix)], [("x", FloatTensorType([None, int(np.prod(shape))]))]
    inner = fitted.estimator.estimator_ if isinstance(fitted.estimator, NumberedClasses) else fitted.estimator
    scores = graph.single(_append(graph, _converted(inner, types), feeds))
    # The estimator may have its classes in another order, and may lack some.
    return graph, graph(
        "MatMul", scores, np.eye(len(fitted.values), dtype=np.float32)[places_of(fitted.estimator, fitted.values)]
    )


def _converted(estimator: Any, types: list[tuple[str, Any]]) -> onnx.ModelProto:
    from skl2onnx import convert_sklearn, update_registered_converter
    from skl2onnx.common.shape_calculator import calculate_linear_classifier_output_shapes

    for part in parts_of(estimator):
        if (library := library_of(part)) in _CONVERTERS:
            module, name = _CONVERTERS[library]
            convert = getattr(import_module(f"onnxmltools.convert.{library}.operator_converters.{module}"), name)
            options = {"nocl": [True, False], "zipmap": [True, False, "columns"]}
            shapes = calculate_linear_classifier_output_shapes
            update_registered_converter(type(part), library + type(part).__name__, shapes, convert, options=options)
    opsets = {"": OPSET, "ai.onnx.ml": 3}
    return convert_sklearn(estimator, initial_types=types, options={"zipmap": False}, target_opset=opsets)  # type: ignore[no-any-return]


def _append(graph: Graph, model: onnx.ModelProto, feeds: Sequence[str]) -> str:
    """Add a converted classifier's nodes, with ``feeds`` as its inputs. Returns the name of its scores."""
    model = onnx.compose.add_prefix(model, f"{graph.prefix}model_")
    for feed, value in zip(feeds, model.graph.input, strict=True):
        graph.nodes.append(onnx.helper.make_node("Identity", [feed], [value.name]))
    graph.nodes += model.graph.node
    graph.constants += model.graph.initializer
    graph.opsets |= {opset.domain: opset.version for opset in model.opset_import if opset.domain}
    return str(model.graph.output[1].name)
