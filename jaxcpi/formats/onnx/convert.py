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
from jaxcpi.formats.categories import as_number
from jaxcpi.formats.columns import Feature
from jaxcpi.formats.onnx.graph import OPSET, Graph, encoding_graph, input_names
from jaxcpi.formats.onnx.images import INPUT, image_graph
from jaxcpi.formats.onnx.patterns import category_patterns, missing_pattern
from jaxcpi.formats.onnx.shift import with_shift
from jaxcpi.formats.sklearn.fitted import library_of, parts_of, picks_columns, places_of
from jaxcpi.formats.sklearn.shifted import ShiftedModel
from jaxcpi.formats.steps import unwrapped
from jaxcpi.tables.frames import cell_text
from jaxcpi.tables.spelling import is_missing

_NO_CATEGORIES = "CatBoost exports no model that has categories"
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
        if any(each.spelling for each in columns.layout):
            raise ValueError(_NO_CATEGORIES)
        if not any(map(picks_columns, parts_of(release.fitted))):
            names = input_names(encoder)
            layout = columns.layout or [Feature(own, name) for name, own in columns.names.items()]
            pieces = [_as_number(graph, names[each.column], each, sample[each.name], encoder) for each in layout]
            feeds, types = [graph("Concat", *pieces, axis=1)], [("x", FloatTensorType([None, len(pieces)]))]
    inner = unwrapped(release.fitted)
    scores = graph.single(_append(graph, _converted(inner, types, bool(release.classes)), feeds))
    if not release.classes:
        return graph, graph("Reshape", scores, np.array([-1, 1]))
    # The estimator may have its classes in another order, and may lack some.
    return graph, graph(
        "MatMul", scores, np.eye(len(release.values), dtype=np.float32)[places_of(release.fitted, release.values)]
    )


def _as_number(graph: Graph, feed: str, feature: Feature, sample: pd.Series, encoder: Encoder) -> str:
    """One input as the library's trees see it. A category becomes its code, or NaN if it has none."""
    is_number = encoder.kinds[feature.column] == "number"
    if feature.category is not None:
        value = _matches(graph, feed, [feature.category], is_number)
    elif is_number and feature.categories is None and not feature.coded:
        value = feed
    else:
        listed = feature.categories or ([False, True] if sample.dtype.kind == "b" else list(sample.cat.categories))
        found = _matches(graph, feed, listed, is_number)
        numbers = np.array(feature.numbers or range(len(listed)), np.float32)
        unknown = np.float32(np.nan) if feature.fill is None else numbers[list(listed).index(feature.fill)]
        known = graph("Greater", graph("MatMul", found, np.ones((len(listed), 1), np.float32)), np.float32(0))
        value = graph("Where", known, graph("MatMul", found, numbers[:, None]), unknown)
    if feature.missing is None:
        return value
    return graph("Where", graph("Equal", value, np.float32(feature.missing)), np.float32(np.nan), value)


def _matches(graph: Graph, feed: str, categories: Sequence[Any], is_number: bool) -> str:
    """[rows, categories]: 1 where a row has the category."""
    if not is_number:
        names = [str(cell_text(each)) for each in categories]
        patterns = category_patterns(names)
        # A category such as "?" stands for a missing value, which this file also takes as an empty string.
        if (gap := next((place for place, name in enumerate(names) if is_missing(name)), None)) is not None:
            patterns[gap] = missing_pattern(())
        return graph.single(graph.matches(feed, *patterns))
    numbers = [float(each) if isinstance(each, bool) else as_number(str(each)) for each in categories]
    return graph.single(graph("Equal", feed, np.array([numbers], np.float32)))


def _converted(estimator: Any, types: list[tuple[str, Any]], classifier: bool) -> onnx.ModelProto:
    if library_of(estimator) == "catboost":
        return _exported(estimator)
    from skl2onnx import convert_sklearn, update_registered_converter
    from skl2onnx.common import shape_calculator as shapes_of

    estimator = deepcopy(estimator)
    for part in parts_of(estimator):
        if library_of(part) == "xgboost" and part.__sklearn_is_fitted__():
            # The converter knows inputs by their places alone, and cannot read a split of a boolean one.
            booster = part.get_booster()
            booster.feature_names = None
            if booster.feature_types:
                booster.feature_types = ["float" if kind == "i" else kind for kind in booster.feature_types]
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
    """By CatBoost itself, whose classifiers end in a map from classes to probabilities."""
    if catboost_model.get_cat_feature_indices():
        raise ValueError(_NO_CATEGORIES)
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
