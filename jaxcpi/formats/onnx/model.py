"""A classifier that someone has already trained and saved as ONNX."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import onnx
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, softmax

from jaxcpi.errors import InputError
from jaxcpi.formats.onnx import feed as onnx_feed
from jaxcpi.formats.onnx.file import load_onnx, properties
from jaxcpi.tables.spelling import listing, quoted
from jaxcpi.tables.table import Table

_ROWS_AT_ONCE = 4096
_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE, onnx.TensorProto.FLOAT16)
_RESHAPING = ("Identity", "Cast", "Reshape", "Flatten", "Squeeze", "Unsqueeze", "Slice", "Gather", "Clip")


class _Input(NamedTuple):
    name: str
    dtype: np.dtype[Any]
    batch: int | None
    shape: tuple[int | None, ...]
    """The shape of one row. None stands for a size that the model leaves open."""

    @property
    def width(self) -> int | None:
        return None if None in self.shape else math.prod(size or 1 for size in self.shape)


class OnnxModel:
    """Runs an ONNX classifier on a table or a matrix. Logits and ZipMap outputs become probabilities.

    Attributes:
        columns: The columns that it needs, or None if it takes one matrix.
        width: How many values it takes for each row, or None if it does not say.
        classes: Its classes in the order of the output, or None if it does not name them.
        outputs: How many classes it has, or None if only running it would tell.
        shape: The shape of one row of its first input, with None for a size that is left open.
        dtype: The type of its first input.

    Raises:
        InputError: If the file is damaged, refers to other files, or is not a classifier of rows.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = path
        model = load_onnx(path)
        self._inputs = _inputs(model.graph, path)
        self._output = _scores(model.graph, path)
        self._last = _last_step(model.graph, self._output)
        if self._last.endswith("Regressor"):
            raise InputError(f"{path} is a regression model. Only classifiers are audited.")
        self._known = frozenset(_listed(model.graph, ("cats_strings", "keys_strings")))
        names, self._dates, classes = _own_description(model, path)
        is_matrix = len(self._inputs) == 1 and not names and not _is_text_column(self._inputs[0])
        if wide := [put.name for put in self._inputs if put.width not in (1, None) and not is_matrix]:
            raise InputError(
                f"{path} has inputs that hold several columns each: {listing(wide)}. "
                "Export it with one input for each column, or with one matrix."
            )
        self.columns = None if is_matrix else tuple(names.get(put.name, put.name) for put in self._inputs)
        self.width = self._inputs[0].width if is_matrix else len(self._inputs)
        classes = classes or _listed(model.graph, ("classlabels_strings", "classlabels_ints", "classlabels_int64s"))
        self.classes = tuple(dict.fromkeys(classes)) or None
        self.shape, self.dtype = self._inputs[0].shape, self._inputs[0].dtype
        self._session = _session(model, path)
        declared = next(output.shape for output in self._session.get_outputs() if output.name == self._output)
        last = len(self.classes) if self.classes else 1 if len(declared) == 1 else declared and declared[-1]
        self.outputs = max(last, 2) if isinstance(last, int) and last > 0 else None

    def probabilities(
        self, table: Table, rows: ArrayLike | slice | None = None, *, columns: Sequence[str] | None = None
    ) -> NDArray[np.float32]:
        """[rows, classes], for all rows of the table or the chosen ones.

        A model that takes one matrix is given ``columns``, by default all of the table's that are not ignored.
        """
        rows = slice(None) if rows is None else rows
        if self.columns is not None:
            found = zip(self._inputs, (onnx_feed.find_column(name, table) for name in self.columns), strict=True)
            return self._run({put.name: self._column(put, table, name, rows) for put, name in found})
        if columns is None:
            columns = [name for name, kind in table.kinds.items() if kind != "ignored"]
        if self.width not in (None, len(columns)):
            raise InputError(
                f"{self.path} takes a matrix of {self.width:,} unnamed columns, and the data has {len(columns):,} "
                "to give it. Give the data as the model takes it, or export the model with its preprocessing."
            )
        values = [self._column(self._inputs[0], table, table.column(name), rows) for name in columns]
        return self.run_matrix(np.stack(values, axis=1))

    def run_matrix(self, x: ArrayLike) -> NDArray[np.float32]:
        """[rows, classes], for rows that are as the model takes them. An image may come flattened."""
        x = np.asarray(x)
        if x.ndim < 2 or self.width not in (None, math.prod(x.shape[1:])):
            raise InputError(f"{self.path} takes {self.width or 'several'} values a row, not an array of {x.shape}.")
        if self.columns is not None and any(put.dtype == object for put in self._inputs):
            raise InputError(f"{self.path} takes text, so it needs a table with the columns {listing(self.columns)}.")
        parts = [x] if self.columns is None else list(x.reshape(len(x), len(self._inputs)).T)
        try:
            feed = {put.name: part.astype(put.dtype) for put, part in zip(self._inputs, parts, strict=True)}
        except (TypeError, ValueError):
            raise InputError(f"{self.path} takes numbers, and the array holds other values.") from None
        return self._run(feed)

    def _column(self, put: _Input, table: Table, name: str, rows: Any) -> NDArray[Any]:
        if put.dtype != object:
            return onnx_feed.numbers(table, name, rows, put.dtype)
        if put.name in self._dates and table.kinds[name] == "date":
            return onnx_feed.iso_dates(table, name, rows)
        return onnx_feed.texts(table, name, rows, self._known)

    def _run(self, feed: Mapping[str, NDArray[Any]]) -> NDArray[np.float32]:
        count, fixed = len(feed[self._inputs[0].name]), self._inputs[0].batch
        if not count:
            raise InputError("There are no rows to run the model on.")
        step, found = fixed or _ROWS_AT_ONCE, []
        for start in range(0, count, step):
            # A model with a fixed batch size gets the last row again to fill its last batch.
            rows = np.minimum(np.arange(start, start + step if fixed else min(start + step, count)), count - 1)
            batch = {put.name: _shaped(feed[put.name][rows], put) for put in self._inputs}
            try:
                found.append(self._session.run([self._output], batch)[0].reshape(len(rows), -1))
            except Exception as error:  # ONNX Runtime's errors share no other base.
                raise InputError(f"{self.path} fails on these rows: {_cause(error)}") from None
        scores = np.concatenate(found)[:count].astype(np.float64)
        probabilities = _as_probabilities(scores, self._last)
        if failed := int(np.isnan(probabilities).any(axis=1).sum()):
            raise InputError(f"{self.path} answers NaN for {failed:,} row(s). It may not accept missing values.")
        return probabilities.astype(np.float32)


def _shaped(values: NDArray[Any], put: _Input) -> NDArray[Any]:
    if put.width is not None:
        return values.reshape(len(values), *(size or 1 for size in put.shape))
    return values[:, None] if values.ndim == 1 else values


def _is_text_column(put: _Input) -> bool:
    return put.dtype == object and put.width == 1


def _as_probabilities(scores: NDArray[np.float64], last: str) -> NDArray[np.float64]:
    with np.errstate(invalid="ignore", divide="ignore"):
        if scores.shape[1] > 1:
            totals = scores.sum(axis=1, keepdims=True)
            if last == "Sigmoid" or not ((scores < -1e-5).any() or (abs(totals - 1) > 1e-2).any()):
                return np.maximum(scores, 0) / totals
            if not (last.endswith("Classifier") and scores.shape[1] == 2):
                return np.asarray(softmax(scores, axis=1))
        # One column is the second class's. So is the second of a binary classifier's raw scores, -s and s.
        # Values between 0 and 1 could be either kind, so the graph decides, and all rows are treated alike.
        second = scores[:, -1] if last in ("Sigmoid", "Softmax") else expit(scores[:, -1])
        return np.stack([1 - second, second], axis=1)


def _inputs(graph: onnx.GraphProto, path: object) -> list[_Input]:
    defaults, inputs = {tensor.name for tensor in graph.initializer}, []
    for value in graph.input:
        if value.name in defaults:
            continue
        tensor = value.type.tensor_type
        if tensor.elem_type not in onnx.helper.get_all_tensor_dtypes():
            raise InputError(f"The input {quoted(str(value.name))} of {path} is not an array of numbers or text.")
        batch, *shape = [size.dim_value if size.dim_value > 0 else None for size in tensor.shape.dim] or [None, None]
        inputs.append(_Input(value.name, onnx.helper.tensor_dtype_to_np_dtype(tensor.elem_type), batch, tuple(shape)))
    if not inputs:
        raise InputError(f"{path} takes no input.")
    return inputs


def _scores(graph: onnx.GraphProto, path: object) -> str:
    """The name of the scores. What goes into a ZipMap is made an output, which spares a dictionary for each row."""
    names = [value.name for value in graph.output if value.type.tensor_type.elem_type in _FLOATS]
    for node in graph.node:
        if node.op_type == "ZipMap" and node.input:
            if node.input[0] not in names:
                graph.output.append(onnx.helper.make_tensor_value_info(node.input[0], onnx.TensorProto.FLOAT, None))
            return str(node.input[0])
    for word in ("prob", "logit", "score"):
        names = [name for name in names if word in str(name).lower()] or names
    if len(names) != 1:
        problem = f"several outputs of numbers, {listing(list(map(str, names)))}" if names else "no output of scores"
        raise InputError(f"{path} has {problem}. Export it with one output of probabilities or logits.")
    return str(names[0])


def _last_step(graph: onnx.GraphProto, name: str) -> str:
    """The last operator that computes something on the way to ``name``."""
    for node in reversed(graph.node):
        if name in node.output:
            if any(attribute.s == b"LOGISTIC" for attribute in node.attribute):
                return "Sigmoid"
            if node.op_type not in _RESHAPING or not node.input:
                return str(node.op_type)
            name = node.input[0]
    return ""


def _listed(graph: onnx.GraphProto, names: Sequence[str]) -> list[str]:
    attributes = [attribute for node in graph.node for attribute in node.attribute if attribute.name in names]
    texts = [text.decode(errors="replace") for attribute in attributes for text in attribute.strings]
    return texts or [str(number) for attribute in attributes for number in attribute.ints]


def _own_description(model: onnx.ModelProto, path: object) -> tuple[dict[str, str], set[str], list[str]]:
    """For a model that jaxcpi wrote: each input's column, the inputs that take dates, and the classes."""
    about = properties(model)
    if "jaxcpi_format" not in about:
        return {}, set(), []
    try:
        columns, dates, classes = (json.loads(about[key]) for key in ("columns", "dates", "classes"))
        return {name: str(column) for name, column in columns.items()}, set(dates), list(map(str, classes))
    except (KeyError, ValueError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged: its description of its columns cannot be read.") from None


def _session(model: onnx.ModelProto, path: object) -> Any:
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4  # It would print each error before raising it.
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")  # Idle threads would slow training.
    try:
        return onnxruntime.InferenceSession(
            model.SerializeToString(), options, providers=["CPUExecutionProvider"], enable_fallback=False
        )
    except Exception as error:  # ONNX Runtime's errors share no other base.
        raise InputError(f"ONNX Runtime cannot load {path}: {_cause(error)}") from None


def _cause(error: Exception) -> str:
    return " ".join(str(error).split(" : ", 3)[-1].split())[-400:]
