"""A fitted estimator as an ONNX graph, through skl2onnx, onnxmltools or CatBoost's own export."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from importlib import import_module
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import onnx
import pandas as pd
from onnx import TensorProto
from sklearn.base import is_classifier

from jaxcpi.data.encoder import Encoder
from jaxcpi.formats.columns import Feature
from jaxcpi.formats.onnx.graph import OPSET, Graph, encoding_graph, input_names
from jaxcpi.formats.onnx.images import INPUT, image_graph
from jaxcpi.formats.onnx.patterns import category_patterns
from jaxcpi.formats.onnx.shift import with_shift
from jaxcpi.formats.sklearn.fitted import library_of, parts_of, picks_columns, places_of
from jaxcpi.formats.sklearn.shifted import ShiftedModel
from jaxcpi.formats.steps import NumberedClasses

_CONVERTERS = {"xgboost": ("XGBoost", "convert_xgboost"), "lightgbm": ("LightGbm", "convert_lightgbm")}


def estimator_graph(release: Any, sample: Any) -> tuple[Graph, str]:
    """The graph, and the name of its probabilities. ``release`` is an ``EstimatorRelease``, and ``sample`` is
    a few rows as the estimator takes them.

    Converters raise errors of every kind.
    """
    from skl2onnx.common.data_types import FloatTensorType, StringTensorType

    if isinstance(wrapper := release.fitted, ShiftedModel):
        graph, flow = estimator_graph(replace(release, fitted=wrapper.model), sample)
        return graph, with_shift(graph, flow, wrapper, release.values)

    encoder, columns = release.encoder, release.columns
    if encoder is None or columns is None:
        graph, matrix = (image_graph(release.input_shape), INPUT) if encoder is None else encoding_graph(encoder)
        feeds, types = [graph("Flatten", matrix)], [("x", FloatTensorType([None, sample.shape[1]]))]
    else:
        feeds, types = list(input_names(encoder).values()), []
        graph = Graph(feeds)
        for feed, part in zip(feeds, encoder.parts, strict=True):
            number = part.kind == "number"
            graph.add_input(feed, TensorProto.FLOAT if number else TensorProto.STRING, (1,))
            types.append((str(columns.names[part.name]), (FloatTensorType if number else StringTensorType)([None, 1])))
        if not any(map(picks_columns, parts_of(release.fitted))):
            names = input_names(encoder)
            layout = columns.layout or [Feature(own, name) for name, own in columns.names.items()]
            pieces = [_as_number(graph, names[each.column], each, sample[each.name], encoder) for each in layout]
            feeds, types = [graph("Concat", *pieces, axis=1)], [("x", FloatTensorType([None, len(pieces)]))]
    inner = release.fitted.estimator_ if isinstance(release.fitted, NumberedClasses) else release.fitted
    scores = graph.single(_append(graph, _converted(inner, types, bool(release.classes)), feeds))
    if not release.classes:
        return graph, graph("Reshape", scores, np.array([-1, 1]))
    # The estimator may have its classes in another order, and may lack some.
    return graph, graph(
        "MatMul", scores, np.eye(len(release.values), dtype=np.float32)[places_of(release.fitted, release.values)]
    )


def _as_number(graph: Graph, feed: str, feature: Feature, sample: pd.Series, encoder: Encoder) -> str:
    """A category becomes its code, or NaN if it has none."""
    if feature.category is not None:
        return graph.single(graph.matches(feed, *category_patterns([feature.category])))
    if encoder.kinds[feature.column] == "number" and not feature.coded:
        return feed
    names = ["False", "True"] if sample.dtype.kind == "b" else list(map(str, sample.cat.categories))
    matched = (
        graph("Equal", feed, np.array([names], np.float32))
        if feature.coded
        else graph.matches(feed, *category_patterns(names))
    )
    found = graph.single(matched)
    code = graph("Sub", graph("MatMul", found, np.arange(1, len(names) + 1, dtype=np.float32)[:, None]), np.float32(1))
    return graph("Where", graph("Less", code, np.float32(0)), np.float32(np.nan), code)


def _converted(estimator: Any, types: list[tuple[str, Any]], classifier: bool) -> onnx.ModelProto:
    if library_of(estimator) == "catboost":
        return _exported(estimator)
    from skl2onnx import convert_sklearn, update_registered_converter
    from skl2onnx.common import shape_calculator as shapes_of

    estimator = deepcopy(estimator)
    for part in parts_of(estimator):
        if library_of(part) == "xgboost" and part.__sklearn_is_fitted__():
            part.get_booster().feature_names = None  # The converter knows inputs by their places alone.
        # Histogram boosting splits at values of the data. Such a value must stay on its side once both are float32.
        for tree in (tree for step in getattr(part, "_predictors", ()) for tree in step):
            tree.nodes["num_threshold"] = tree.nodes["num_threshold"].astype(np.float32)
        if (library := library_of(part)) in _CONVERTERS:
            module, name = _CONVERTERS[library]
            convert = getattr(import_module(f"onnxmltools.convert.{library}.operator_converters.{module}"), name)
            # skl2onnx takes whatever has the option zipmap for a classifier.
            options: dict[str, Any] = {"split": None}
            shapes = shapes_of.calculate_linear_regressor_output_shapes
            if is_classifier(part):
                options |= {"nocl": [True, False], "zipmap": [True, False, "columns"]}
                shapes = shapes_of.calculate_linear_classifier_output_shapes
            update_registered_converter(type(part), library + type(part).__name__, shapes, convert, options=options)
    opsets = {"": OPSET, "ai.onnx.ml": 3}
    with _flags_as_numbers():
        return convert_sklearn(  # type: ignore[no-any-return]
            estimator, initial_types=types, options={"zipmap": False} if classifier else None, target_opset=opsets
        )


@contextmanager
def _flags_as_numbers() -> Iterator[None]:
    """skl2onnx gives histogram boosting's leaves a False among integers, which protobuf 7 and older ONNX refuse."""
    from unittest.mock import patch

    make = onnx.helper.make_attribute

    def whole(key: str, value: Any, *more: Any, **named: Any) -> onnx.AttributeProto:
        return make(key, list(map(int, value)) if key == "nodes_missing_value_tracks_true" else value, *more, **named)

    with patch.object(onnx.helper, "make_attribute", whole):
        yield


def _exported(catboost_model: Any) -> onnx.ModelProto:
    """By CatBoost itself, whose classifiers end in a map from classes to chances."""
    if catboost_model.get_cat_feature_indices():
        raise ValueError("CatBoost exports no model that has categories")
    with TemporaryDirectory() as folder:
        catboost_model.save_model(path := os.path.join(folder, "model.onnx"), format="onnx")
        model = onnx.load(path)
    if (last := model.graph.node[-1]).op_type == "ZipMap":
        model.graph.output[-1].name = last.input[0]
        model.graph.node.pop()
    return model


def _append(graph: Graph, model: onnx.ModelProto, feeds: Sequence[str]) -> str:
    """Add a converted model's nodes, with ``feeds`` as its inputs. Returns the name of its scores."""
    model = onnx.compose.add_prefix(model, f"{graph.prefix}model_")
    for feed, value in zip(feeds, model.graph.input, strict=True):
        graph.nodes.append(onnx.helper.make_node("Identity", [feed], [value.name]))
    graph.nodes += model.graph.node
    graph.constants += model.graph.initializer
    graph.opsets |= {opset.domain: opset.version for opset in model.opset_import if opset.domain}
    return str(model.graph.output[-1].name)
