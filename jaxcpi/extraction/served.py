"""Adapting a target, which is a function, a share folder or an ONNX file, to a numeric query pool and an oracle."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxcpi.data.encoder import Encoder, fit_encoder
from jaxcpi.data.images import BRIGHT, holds_arrays, read_images
from jaxcpi.data.inputs import read_inputs
from jaxcpi.errors import InputError
from jaxcpi.extraction.fidelity import OwnerRows
from jaxcpi.extraction.oracle import Oracle, fingerprints
from jaxcpi.extraction.pictures import picture_for
from jaxcpi.extraction.pool import checked_rows
from jaxcpi.extraction.settings import check_count
from jaxcpi.formats.flax.fleet_files import open_folder
from jaxcpi.formats.flax.numpy_mlp import checked, forward
from jaxcpi.formats.onnx.share import open_onnx_share
from jaxcpi.formats.release import ONNX
from jaxcpi.progress import Progress
from jaxcpi.tables.npz import read_arrays
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_table
from jaxcpi.tables.spelling import find_name, listing, quoted, suggestion
from jaxcpi.tables.table import Table

_MOST_CLASSES = 1000


@dataclass(frozen=True, kw_only=True)
class Serving:
    """Options that describe the target and its data, where the files do not."""

    classes: int | Sequence[Any] | None = None
    label: str | None = None
    """A table's column of true classes. It is never an input."""
    pixel_range: tuple[float, float] | None = None
    """The pixel values of black and white for an ONNX model. By default 0 and 1, or 0 and 255 for integer inputs."""
    reading: ReadOptions | None = None


class Served(NamedTuple):
    rows: NDArray[Any]
    classes: tuple[Any, ...]
    oracle: Oracle
    encode: Callable[[Any], NDArray[Any]] | None = None
    """Encodes further data of the same kind as the pool."""
    sample: Callable[[Any], OwnerRows] | None = None
    """Loads the owner's rows with the target's probabilities, for evaluation. The attacker never gets these."""
    table: bool = False


def serve(model: Any, pool: Any, serving: Serving, progress: Progress) -> Served:
    if callable(model):
        served = _function(model, pool, serving, progress)
    elif not isinstance(model, str | os.PathLike):
        raise InputError(
            f"The oracle must be a function, a share folder or an ONNX file, not a {type(model).__name__}. "
            "For a fitted estimator, pass its predict method."
        )
    elif not os.path.exists(path := Path(os.path.expanduser(model))):
        raise InputError(f"{path} does not exist. Give the share folder of `protect`, or an ONNX file.")
    else:
        path = path if open_onnx_share(path) is None else path / ONNX
        served = (_folder if path.is_dir() else _onnx)(path, pool, serving, progress)
    if not len(served.rows):
        raise InputError("The pool has no rows.")
    return served._replace(table=_is_table(pool))


def _function(oracle: Oracle, pool: Any, serving: Serving, progress: Progress) -> Served:
    classes = _classes(serving.classes, None)
    if isinstance(pool, str | os.PathLike):
        raise InputError("For a function, the pool must be an array or a frame as the function takes it, not a path.")
    if not _is_table(pool):
        return Served(checked_rows(pool, "The pool"), classes, oracle)
    pool = pool.collect() if hasattr(type(pool), "collect") else pool
    table = _report_notices(read_table(pool, serving.reading), progress)
    encoder = fit_encoder(table, list(table.kinds), np.arange(len(table)))
    rows, take = encoder.transform(table), pool.iloc if isinstance(pool, pd.DataFrame) else pool
    return Served(rows, classes, _table_oracle(rows, lambda places: oracle(take[places])), _encoding(encoder, serving))


def _folder(path: Path, pool: Any, serving: Serving, progress: Progress) -> Served:
    stored = open_folder(path)
    if stored.count is not None:
        raise InputError(
            f"{path} holds a fleet of {stored.count:,} models. Give one model: the share folder of `protect`."
        )
    if not _is_table(pool):
        raise InputError(f"{path} takes a table with the columns {listing(stored.encoder.columns)}, not an array.")
    classes, layers = _classes(serving.classes, stored.classes), stored.params()
    encode = _encoding(stored.encoder, serving)

    def probabilities(x: NDArray[Any]) -> NDArray[np.float32]:
        return checked(forward(layers, x), path)

    def sample(source: Any) -> OwnerRows:
        x, table = encode(source), read_table(source, serving.reading)
        label = serving.label or find_name(stored.label, list(table.kinds))
        return OwnerRows(x, probabilities(x), _true_classes(table, label, classes, progress))

    rows = stored.encoder.transform(_report_notices(read_inputs(pool, stored.encoder, serving.reading), progress))
    return Served(rows, classes, lambda x: _labels(probabilities(x), classes), encode, sample)


def _onnx(path: Path, pool: Any, serving: Serving, progress: Progress) -> Served:
    from jaxcpi.formats.onnx.feed import find_column
    from jaxcpi.formats.onnx.model import OnnxModel

    model = OnnxModel(path, as_labeled=True)
    classes = _classes(serving.classes, model.classes or (model.outputs and tuple(range(model.outputs))) or None)
    if not _is_table(pool):
        return _onnx_arrays(model, classes, pool, serving, progress)

    def inputs(table: Table) -> list[str]:
        if model.columns is not None:
            return [find_column(name, table) for name in model.columns]
        label = serving.label and find_name(serving.label, list(table.kinds))
        names = [name for name in table.kinds if name != label]
        # A constant column is left out of our own inputs, but the model's matrix has a place for it.
        if len(names) != model.width:
            names = [name for name in names if table.kinds[name] != "ignored"]
        if model.width not in (None, len(names)):
            raise InputError(
                f"{path} takes a matrix of {model.width:,} unnamed columns, and the pool has {len(names):,}. "
                "Give the pool as the model takes it, and name a column of true classes with --label."
            )
        return names

    table = _report_notices(read_table(pool, serving.reading), progress)
    columns = inputs(table)
    for notice in model.notices(table):
        progress(notice, 0, 0)
    encoder = fit_encoder(table, columns, np.arange(len(table)))
    rows, encode = encoder.transform(table), _encoding(encoder, serving)

    def sample(source: Any) -> OwnerRows:
        x, other = encode(source), read_table(source, serving.reading)
        found = _checked(model.probabilities(other, columns=columns), classes)
        return OwnerRows(x, found, _true_classes(other, serving.label, classes, progress))

    oracle = _table_oracle(rows, lambda places: _labels(model.probabilities(table, places, columns=columns), classes))
    return Served(rows, classes, oracle, encode, sample)


def _onnx_arrays(model: Any, classes: tuple[Any, ...], pool: Any, serving: Serving, progress: Progress) -> Served:
    given = _array(pool, "The pool", None)[0]
    picture = picture_for(model.shape, given) if given.ndim > 2 and model.columns is None else None
    if picture is None and model.width not in (None, given[:1].size):
        raise InputError(f"{model.path} takes {model.width:,} values a row, and the pool has {given[:1].size:,}.")
    low, high = serving.pixel_range or (0, 1 if model.dtype.kind == "f" else 255)
    if not -1e6 < low < high < 1e6:
        raise InputError(f"The pixel range must rise from black to white, and not from {low:g} to {high:g}.")

    def convert(values: NDArray[Any]) -> NDArray[Any]:
        if picture is None:
            return values
        bright = values.dtype == np.uint8 or (values.size and values.min() >= 0 and BRIGHT < values.max() <= 255)
        # Images that are scaled in some other way, such as standardized ones, are taken to suit the model.
        white = 255 if bright else 1 if values.size and 0 <= values.min() <= values.max() <= 1 else None
        values = picture.fit(values)
        values = values if white is None else np.clip(low + values * ((high - low) / white), low, high)
        # Cast to the model's dtype now, so that two rows which it cannot distinguish are not both queried.
        return (values if model.dtype.kind == "f" else np.rint(values)).astype(model.dtype)

    def probabilities(x: NDArray[Any]) -> NDArray[np.float32]:
        return _checked(model.run_matrix(x if picture is None else picture.served(x)), classes)

    def sample(source: Any) -> OwnerRows:
        values, names = _array(source, "The owner's data", serving.label or "")
        x, truth = convert(values), None
        if names is not None:
            truth = _true_classes(read_table(pd.DataFrame({"y": names})), "y", classes, progress)
        return OwnerRows(x, probabilities(x), truth)

    rows = convert(given)
    if picture is not None and len(rows):
        size = f"{picture.height} × {picture.width} {'gray' if picture.channels == 1 else 'color'}"
        progress(f"The model is given {size} images with values from {rows.min():g} to {rows.max():g}.", 0, 0)
    return Served(
        rows,
        classes,
        lambda x: _labels(probabilities(x), classes),
        lambda x: convert(_array(x, "The input", None)[0]),
        sample,
    )


def _array(source: Any, subject: str, label: str | None) -> tuple[NDArray[Any], NDArray[Any] | None]:
    """Load numeric rows, and the array named ``label``. An empty name means ``y``, if that exists."""
    if _is_table(source):
        raise InputError(f"{subject} must be images or an array, as the pool is, and not a table.")
    if not holds_arrays(source):
        return checked_rows(source, subject), None
    arrays = source if isinstance(source, Mapping) else read_arrays(source)
    if "x" in arrays and np.ndim(arrays["x"]) == 2:
        rows, beside = arrays["x"], {name: a for name, a in arrays.items() if np.shape(a) == (len(arrays["x"]),)}
    else:
        _, rows, beside, _ = read_images(arrays)
    if label and label not in beside:
        raise InputError(f"{subject} has no array {quoted(label)}. {suggestion(label, list(beside), 'arrays')}")
    truth = None if label is None else beside.get(label or "y")
    return checked_rows(rows, subject), None if truth is None else np.asarray(truth)


def _is_table(source: Any) -> bool:
    if isinstance(source, str | os.PathLike):
        return not holds_arrays(source)
    return isinstance(source, pd.DataFrame) or type(source).__module__.partition(".")[0] == "polars"


def _report_notices(table: Table, progress: Progress) -> Table:
    for notice in table.notices:
        progress(notice, 0, 0)
    return table


def _encoding(encoder: Encoder, serving: Serving) -> Callable[[Any], NDArray[np.float32]]:
    return lambda source: encoder.transform(read_inputs(source, encoder, serving.reading))


def _table_oracle(rows: NDArray[Any], ask: Callable[[list[int]], Any]) -> Oracle:
    """An oracle that takes encoded rows, and queries the target with the original table rows.

    If several rows have the same encoding, one of them represents all.
    """
    places = {mark: place for place, mark in enumerate(fingerprints(rows))}
    return lambda x: ask([places[mark] for mark in fingerprints(x)])


def _classes(given: int | Sequence[Any] | None, own: tuple[Any, ...] | None) -> tuple[Any, ...]:
    if given is None:
        if own is None:
            raise InputError("The model does not say how many classes it has. Give them with classes (--classes).")
        given = own
    if isinstance(given, Integral | str) or not isinstance(given, Iterable):
        check_count("classes", given, 2, _MOST_CLASSES)
        names = tuple(range(int(given)))  # type: ignore[call-overload]
    else:
        names = tuple(name.item() if hasattr(name, "item") else name for name in given)
    if not all(isinstance(name, str | int | float) for name in names) or len(set(names)) < len(names):
        raise InputError("classes must be distinct numbers or texts.")
    if len({isinstance(name, str) for name in names}) > 1:
        raise InputError("classes must be all numbers or all texts.")
    check_count("The number of classes", len(names), 2, _MOST_CLASSES)
    if own is not None and len(own) != len(names):
        raise InputError(f"The model has {len(own)} classes, not {len(names)}.")
    return own if own is not None and isinstance(own[0], str) else names


def _checked(probabilities: NDArray[np.float32], classes: tuple[Any, ...]) -> NDArray[np.float32]:
    if probabilities.shape[1] != len(classes):
        raise InputError(f"The model answers with {probabilities.shape[1]} classes, not {len(classes)}.")
    return probabilities


def _labels(probabilities: NDArray[np.float32], classes: tuple[Any, ...]) -> NDArray[Any]:
    return np.asarray(classes)[_checked(probabilities, classes).argmax(1)]


def _true_classes(
    table: Table, label: str | None, classes: tuple[Any, ...], progress: Progress
) -> NDArray[np.int_] | None:
    from jaxcpi.formats.onnx.outputs import match_classes

    if label is None:
        return None
    codes, names = table.labels(label)
    if (matched := match_classes(names, list(map(str, classes)))) is None:
        raise InputError(
            f"The label {quoted(label)} holds {listing(names, 5)}, and the model's classes are "
            f"{listing(list(map(str, classes)), 5)}. Give the label the model's classes."
        )
    places, notice = matched
    if notice is not None:
        progress(notice, 0, 0)
    return np.array([*places, -1])[codes]
