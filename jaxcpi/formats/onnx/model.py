"""A model that someone has already trained and saved as ONNX."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, softmax

from jaxcpi.errors import InputError
from jaxcpi.formats.damage import refusing_damage
from jaxcpi.formats.limited import Aborted
from jaxcpi.formats.onnx import feed as onnx_feed
from jaxcpi.formats.onnx.outputs import class_text, prepare_outputs
from jaxcpi.formats.onnx.read import cause_of, load_onnx, properties, session_of
from jaxcpi.formats.onnx.scan import scan
from jaxcpi.formats.statement import ScanResult
from jaxcpi.formats.verification import compare_predictions
from jaxcpi.tables.spelling import listing, quoted
from jaxcpi.tables.table import Table

_ROWS_AT_ONCE = 4096
_ENOUGH_ROWS = 20
_UNBOUNDED = {
    *("Loop", "Scan", "If", "SequenceMap", "ConstantOfShape", "Expand", "Tile", "Range", "Pad", "Resize", "Upsample"),
    *("OneHot", "RandomNormal", "RandomUniform"),
}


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
    """Runs an ONNX classifier on a table or a matrix. Logits, ZipMaps and bare labels become probabilities.

    Args:
        path: The file.
        regression: The file gives one number a row, which ``predictions`` and ``run_matrix`` return as [rows, 1].
        as_labeled: Where the file's label is not its most probable class, as with a threshold other than one half,
            its probability is raised until it is.

    Attributes:
        columns: The columns that it needs, or None if it takes one matrix.
        width: How many values it takes for each row, or None if it does not say.
        classes: Its classes in the order of the output, or None if it does not name them.
        outputs: How many classes it has, or None if only running it would tell.
        shape: The shape of one row of its first input, with None for a size that is left open.
        dtype: The type of its first input.

    Raises:
        InputError: If the file is damaged, refers to other files, or is not of the kind that was asked for.
    """

    def __init__(self, path: str | os.PathLike[str], *, regression: bool = False, as_labeled: bool = False) -> None:
        self.path, self._regression, self._as_labeled = path, regression, as_labeled
        model = load_onnx(path)
        with refusing_damage(path):
            self._inputs, self._out = _inputs(model.graph, path), prepare_outputs(model, path)
        names, self._dates, classes = _own_description(model, path)
        if regression and (self._out.label or self._out.classes or classes):
            raise InputError(f"{path} is a classifier, and a regression model is needed here.")
        if not regression and not self._out.label and (self._out.last.endswith("Regressor") or classes == []):
            raise InputError(f"{path} is a regression model, and a classifier is needed here.")
        self._known = _categories(model, [put.name for put in self._inputs if put.dtype == object])
        is_matrix = len(self._inputs) == 1 and not names and not _is_text_column(self._inputs[0])
        if wide := [put.name for put in self._inputs if put.width not in (1, None) and not is_matrix]:
            raise InputError(
                f"{path} has inputs that hold several columns each: {listing(wide)}. "
                "Export it with one input for each column, or with one matrix."
            )
        self.columns = None if is_matrix else tuple(names.get(put.name, put.name) for put in self._inputs)
        self.width = self._inputs[0].width if is_matrix else len(self._inputs)
        self.classes = tuple(classes or self._out.classes or ()) or None
        self.shape, self.dtype = self._inputs[0].shape, self._inputs[0].dtype
        _try_within_limits(model, path)
        self._session = session_of(model, path)
        declared = next((each.shape for each in self._session.get_outputs() if each.name == self._out.scores), None)
        count = (
            len(self.classes or ()) or self._out.places or (declared and (1 if len(declared) == 1 else declared[-1]))
        )
        self.outputs = max(count, 2 - regression) if isinstance(count, int) and count > 0 else None
        if self._out.scores is None and self.outputs is None:
            raise InputError(f"{path} returns labels alone, and does not say which there are. Export its scores too.")

    def notices(self, table: Table) -> list[str]:
        """What the model is given in place of this table's missing text."""
        pairs = zip(self._inputs, self.columns or (), strict=False)
        columns = {onnx_feed.find_column(name, table): put.name for put, name in pairs if put.dtype == object}
        return [
            f"Where {quoted(column)} is missing, the model is given {onnx_feed.missing_text(self._known[name])!r}."
            for column, name in columns.items()
            if table.frame[column].hasnans
        ]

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

    predictions = probabilities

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
        return onnx_feed.texts(table, name, rows, self._known[put.name])

    def _run(self, feed: Mapping[str, NDArray[Any]]) -> NDArray[np.float32]:
        count, fixed = len(feed[self._inputs[0].name]), self._inputs[0].batch
        if not count:
            raise InputError("There are no rows to run the model on.")
        step, wanted, found = fixed or _ROWS_AT_ONCE, list(filter(None, (self._out.scores, self._out.label))), []
        for start in range(0, count, step):
            # A model with a fixed batch size gets the last row again to fill its last batch.
            rows = np.minimum(np.arange(start, start + step if fixed else min(start + step, count)), count - 1)
            batch = {put.name: _shaped(feed[put.name][rows], put) for put in self._inputs}
            try:
                found.append([each.reshape(len(rows), -1) for each in self._session.run(wanted, batch)])
            except Exception as error:  # ONNX Runtime's errors share no other base.
                raise InputError(f"{self.path} fails on these rows: {cause_of(error)}") from None
        given = {
            name: np.concatenate(parts)[:count] for name, parts in zip(wanted, zip(*found, strict=True), strict=True)
        }
        answers = self._answers(given.get(self._out.scores or ""), given.get(self._out.label or ""))
        if failed := int(np.isnan(answers).any(axis=1).sum()):
            raise InputError(f"{self.path} answers NaN for {failed:,} row(s). It may not accept missing values.")
        return answers.astype(np.float32)

    def _answers(self, scores: NDArray[Any] | None, labels: NDArray[Any] | None) -> NDArray[np.float64]:
        if scores is not None and self._regression:
            if scores.shape[1] != 1:
                raise InputError(f"{self.path} answers with {scores.shape[1]:,} numbers a row, and not with one.")
            return scores.astype(np.float64)
        places = None if labels is None or labels.shape[1] > 1 else self._places(labels[:, 0])
        if scores is not None and (places is None or self.outputs in (None, max(scores.shape[1], 2))):
            probabilities = _as_probabilities(scores.astype(np.float64), self._out.last, places)
            # Margins of many classes are no probabilities, so there the label has the last word.
            margins = scores.shape[1] > 2 and bool((scores < -1e-5).any())
            return (
                probabilities if places is None else self._checked(probabilities, places, self._as_labeled or margins)
            )
        if places is None:
            raise InputError(f"{self.path} answers with several labels a row, and not with one.")
        return np.eye(self.outputs or 0)[places]

    def _places(self, labels: NDArray[Any]) -> NDArray[np.intp]:
        distinct, index = np.unique(labels, return_inverse=True)
        texts, named = list(map(class_text, distinct.tolist())), self.classes and self._out.places is None
        classes = self.classes if self.classes and named else tuple(map(str, range(self.outputs or 10_000)))
        if strange := [text for text in texts if text not in classes]:
            raise InputError(
                f"{self.path} answers with {listing(strange, 5)}, but its classes are {listing(classes, 5)}."
            )
        return np.array([classes.index(text) for text in texts])[index]

    def _checked(
        self, probabilities: NDArray[np.float64], places: NDArray[np.intp], follow: bool
    ) -> NDArray[np.float64]:
        """A threshold may part the label from the highest score, but a class's own rows must score higher in it."""
        if places.max() >= probabilities.shape[1]:
            raise InputError(f"{self.path} answers with the label {places.max()}, and has no score for it.")
        rows = np.flatnonzero(probabilities.argmax(axis=1) != places)
        if follow:
            probabilities[rows, places[rows]] = probabilities[rows].max(axis=1) * (1 + 1e-5)
            probabilities[rows] /= probabilities[rows].sum(axis=1, keepdims=True)
        elif len(rows) >= max(_ENOUGH_ROWS, len(places) / 4) and len(present := np.unique(places)) > 1:
            for place in present:
                if probabilities[places == place, place].mean() < probabilities[places != place, place].mean():
                    raise InputError(
                        f"The scores of {self.path} contradict its own label on {len(rows):,} of {len(places):,} rows. "
                        "Export it with its scores in the order of its classes."
                    )
        return probabilities


def _shaped(values: NDArray[Any], put: _Input) -> NDArray[Any]:
    if put.width is not None:
        return values.reshape(len(values), *(size or 1 for size in put.shape))
    return values[:, None] if values.ndim == 1 else values


def _is_text_column(put: _Input) -> bool:
    return put.dtype == object and put.width == 1


def _as_probabilities(scores: NDArray[np.float64], last: str, places: NDArray[np.intp] | None) -> NDArray[np.float64]:
    with np.errstate(invalid="ignore", divide="ignore"):
        if scores.shape[1] > 1:
            totals = scores.sum(axis=1, keepdims=True)
            if last == "Sigmoid" or not ((scores < -1e-5).any() or (abs(totals - 1) > 1e-2).any()):
                return np.maximum(scores, 0) / totals
            if not (last.endswith("Classifier") and scores.shape[1] == 2):
                return np.asarray(softmax(scores, axis=1))
            if places is not None:  # Which of -s and s comes first differs between operators. The label tells.
                scores = np.abs(scores) * np.where(places, 1, -1)[:, None]
        # One column is the second class's. So is the second of a binary classifier's raw scores, -s and s.
        # Values between 0 and 1 could be either kind, so the graph decides, and all rows are treated alike.
        second = scores[:, -1] if last in ("Sigmoid", "Softmax") else expit(scores[:, -1])
        return np.stack([1 - second, second], axis=1)


def _try_within_limits(model: onnx.ModelProto, path: str | os.PathLike[str]) -> None:
    """A graph that can loop, or make a tensor of any size, is first run in a child process that can be stopped."""
    if model.functions or any(node.op_type in _UNBOUNDED for node in model.graph.node):
        file = Path(path).expanduser()
        try:
            compare_predictions("onnx", file, file)
        except Aborted as stop:
            raise InputError(f"Running {path} on made-up rows {stop}.") from None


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


def _categories(model: onnx.ModelProto, inputs: Sequence[str]) -> dict[str, frozenset[str]]:
    """The texts that each input's encoder knows, or all encoders' where the graph cannot be followed."""
    found = ScanResult()
    with suppress(InputError), refusing_damage(""), np.errstate(all="ignore"):
        scan(found, model) if inputs else None
    lists = [
        each for node in model.graph.node for each in node.attribute if each.name in ("cats_strings", "keys_strings")
    ]
    known = frozenset(text.decode(errors="replace") for each in lists for text in each.strings)
    return {name: frozenset(found.inputs.get(name) or known) for name in inputs}


def _own_description(model: onnx.ModelProto, path: object) -> tuple[dict[str, str], set[str], list[str] | None]:
    """For a model that jaxcpi wrote: each input's column, the inputs that take dates, and the classes."""
    about = properties(model)
    if "jaxcpi_format" not in about:
        return {}, set(), None
    try:
        columns, dates, classes = (
            json.loads(({"classes": "[]"} | about)[key]) for key in ("columns", "dates", "classes")
        )
        return {name: str(column) for name, column in columns.items()}, set(dates), list(map(str, classes or ()))
    except (KeyError, ValueError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged: its description of its columns cannot be read.") from None
