"""Which of a graph's outputs are its scores and its label, and which classes they speak of."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import onnx

from jaxcpi.errors import InputError
from jaxcpi.formats.onnx.read import attributes_of, constant_inputs, drop_unused, values_of
from jaxcpi.tables.spelling import listing, match, number_text

_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT16)
_RESHAPING = ("Identity", "Cast", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Slice", "Gather", "Clip")
_PICKING = ("ArrayFeatureExtractor", "Gather")
_MAPPING = ("LabelEncoder", "CategoryMapper")
_YES_OR_NO = ("Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Round", "Binarizer")
_CLASS_LISTS = ("classlabels_strings", "classlabels_ints", "classlabels_int64s")


class Outputs(NamedTuple):
    scores: str | None
    label: str | None
    last: str
    """The last operator that computes something on the way to the scores."""
    classes: tuple[str, ...] | None
    """In the order of the scores. None if the file does not name them."""
    places: int | None
    """How many classes there are, if the label is a class's place and not its name."""


def class_text(value: object) -> str:
    return value if isinstance(value, str) else number_text(float(value))  # type: ignore[arg-type]


class Ends:
    """The nodes behind a graph's outputs."""

    def __init__(self, graph: onnx.GraphProto) -> None:
        self.constants = constant_inputs(graph)
        self._makers = {name: node for node in graph.node for name in node.output}
        kinds = {each.name: each.type.tensor_type.elem_type for each in graph.output}
        # CatBoost declares its ZipMap's output as a tensor.
        self.zipped = next((node for name in kinds if (node := self.source(name)[0]).op_type == "ZipMap"), None)
        tensors = [name for name, kind in kinds.items() if kind and name not in self.constants]
        self.floats = [name for name in tensors if kinds[name] in _FLOATS and not self._gives_classes(name)]
        labels = [name for name in tensors if name not in self.floats]
        labels = [name for name in labels if self._gives_classes(name) or "label" in name.lower() or len(kinds) == 1]
        labels = [name for name in labels if "label" in name.lower()] or labels
        self.label = labels[0] if len(labels) == 1 else None
        self.decider = self.source(self.label or "")[0]

    def source(self, name: str) -> tuple[onnx.NodeProto, str]:
        """The node that computes a value, and the value's name there."""
        for _ in self._makers:
            node = self._makers.get(name, onnx.NodeProto())
            passes = node.op_type in _RESHAPING or (node.op_type == "Concat" and len(node.input) == 1)
            if not passes or not node.input or node.input[0] in self.constants:
                break
            name = node.input[0]
        return self._makers.get(name, onnx.NodeProto()), name

    def _gives_classes(self, name: str) -> bool:
        node, own = self.source(name)
        if node.op_type in _PICKING and len(node.input) > 1:
            return node.input[0] in self.constants
        is_label = node.op_type.endswith("Classifier") and own == node.output[0]
        return is_label or node.op_type in ("ArgMax", *_YES_OR_NO, *_MAPPING)

    @property
    def classes(self) -> tuple[str, ...] | None:
        nodes = [self.decider, self.zipped, *(self.source(name)[0] for name in self.floats)]
        named = (_classes_at(node, self.constants) for node in nodes if node is not None)
        return next((each for each in named if len(each) > 1), None)


def prepare_outputs(model: onnx.ModelProto, path: object) -> Outputs:
    """It changes the model: a ZipMap gives way to its input, which spares a dictionary for each row."""
    ends = Ends(model.graph)
    classes, decider, count = ends.classes, ends.decider, None
    scores = _likeliest(ends.floats, ends.label, path) if ends.zipped is None else ends.zipped.input[0]
    if scores is not None and scores not in ends.floats:
        model.graph.output.append(onnx.helper.make_tensor_value_info(scores, onnx.TensorProto.FLOAT, None))
    if decider.op_type in (*_YES_OR_NO, "ArgMax"):
        count = len(classes or ()) or (_width(model, decider.input[0]) if decider.op_type == "ArgMax" else 2)
    for listed in (each for each in decider.attribute if each.name == "classlabels_int64s"):
        # For some models of two classes, ONNX Runtime answers 0 or 1 whatever they are called.
        listed.ints[:] = range(count := len(listed.ints))
    last = ends.source(scores or "")[0]
    logistic = last.op_type.endswith("Classifier") and any(each.s == b"LOGISTIC" for each in last.attribute)
    if (
        ends.label
        and last.op_type == "SVMClassifier"
        and len(classes or ()) > 2
        and "prob_a" not in attributes_of(last)
    ):
        scores = None  # They are of pairs of classes.
    if ends.zipped is not None:
        kept = [each for each in model.graph.output if each.name in (scores, ends.label)]
        del model.graph.output[:]
        model.graph.output.extend(kept)
        drop_unused(model.graph)
    return Outputs(scores, ends.label, "Sigmoid" if logistic else last.op_type, classes, count)


def _likeliest(names: list[str], label: str | None, path: object) -> str | None:
    for word in ("prob", "logit", "score", "predictions"):
        names = [name for name in names if word in name.lower()] or names
    if len(names) != 1 and label is None:
        problem = f"several outputs of numbers, {listing(names)}" if names else "no output of scores or labels"
        raise InputError(f"{path} has {problem}. Export it with one output of probabilities or logits.")
    return names[0] if len(names) == 1 else None


def _classes_at(node: onnx.NodeProto, constants: dict[str, onnx.TensorProto]) -> tuple[str, ...]:
    """An ensemble's members have their own classes, numbered from 0. Only the last node's are the model's."""
    given = attributes_of(node)
    if node.op_type in _PICKING and node.input and node.input[0] in constants:
        values = onnx.numpy_helper.to_array(constants[node.input[0]]).ravel()
    elif node.op_type in _MAPPING:
        keys, names = ("keys_", "values_") if node.op_type == "LabelEncoder" else ("cats_int", "cats_str")
        places, values = (
            next((values_of(given[key]) for key in given if key.startswith(start)), np.zeros(0))
            for start in (keys, names)
        )
        values = values[np.argsort(places)] if len(places) == len(values) else values
    else:
        values = next((values_of(given[key]) for key in _CLASS_LISTS if key in given), np.zeros(0))
    return tuple(dict.fromkeys(map(class_text, values.tolist())))


def _width(model: onnx.ModelProto, name: str) -> int | None:
    try:
        graph = onnx.shape_inference.infer_shapes(model).graph
    except onnx.shape_inference.InferenceError:
        return None
    shapes = (
        value.type.tensor_type.shape.dim
        for value in (*graph.value_info, *graph.output, *graph.input)
        if value.name == name
    )
    return next((sizes[-1].dim_value or None for sizes in shapes if sizes), None)


def match_classes(names: Sequence[str], classes: Sequence[str]) -> tuple[list[int], str | None] | None:
    """For each of a label's values, its place among a model's classes or -1, and a notice. None if they do not fit.

    Many libraries need classes numbered from 0. Those stand for the label's values in sorted order.
    """
    places = match(names, classes)
    if min(places, default=0) >= 0:
        return places, None
    if len(names) == len(classes) and list(classes) == list(map(str, range(len(classes)))):
        try:
            ordered = sorted(names, key=float)
        except ValueError:
            ordered = sorted(names)
        notice = f"The model's classes {listing(classes, 5)} are taken to stand for the label's {listing(ordered, 5)}."
        return [ordered.index(name) for name in names], notice
    unknown = [name for name, place in zip(names, places, strict=True) if place < 0]
    notice = f"The model has no class {listing(unknown, 5)}, so it is wrong about all such rows."
    numbered = all(name.isdecimal() for name in (*names, *classes))
    # Numbers that overlap only in part are more likely shifted than new.
    return None if max(places) < 0 or (numbered and len(set(places)) <= len(classes)) else (places, notice)
