"""Run a shared model or a fleet on new rows."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from jaxcpi.data.encoder import Encoder, OneHot
from jaxcpi.data.images import images_for
from jaxcpi.data.inputs import read_inputs
from jaxcpi.errors import InputError
from jaxcpi.formats.description import DESCRIPTION
from jaxcpi.formats.flax.fleet_files import MODELS, NETWORK, open_folder
from jaxcpi.formats.flax.numpy_mlp import checked, mlp_blocks
from jaxcpi.formats.onnx.share import OnnxShare, open_onnx_share
from jaxcpi.formats.predictions import Block, Predictions, check_output, write_predictions
from jaxcpi.formats.release import SHARE_FILES
from jaxcpi.progress import Progress, silent
from jaxcpi.storage.address import Address, Location, is_file, local_copy, locate
from jaxcpi.storage.remote import Remote
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.spelling import listing, match, quoted
from jaxcpi.tables.table import Table

_ONNX_ROWS = 65_536
_NETWORK_ROWS = 512
_NETWORKS = 16


def predict(
    folder: Address, data: Any, *, reading: ReadOptions | None = None, progress: Progress = silent
) -> NDArray[np.float32]:
    """Probabilities: [rows, classes] for a model, [models, rows, classes] for a fleet. Classes are sorted.

    A regression gives its predictions: [rows], or [models, rows].

    Args:
        folder: The ``share`` folder of ``protect``, or the folder of ``shadows``, on a disk or in a bucket.
        data: A path or a frame with the model's input columns, in any order, or images. Other columns are passed over.
        reading: How to read a file that is ambiguous.
        progress: Told about a fleet's progress, and about what the reader noticed.
    """
    with _opened(locate(folder), data, reading, progress) as predictions:
        shape = predictions.shape
        try:
            result = np.empty(shape, np.float32)
        except MemoryError:
            raise InputError(f"Answers of shape {shape} do not fit in memory. Use `jaxcpi predict`.") from None
        for model, row, found in predictions.blocks:
            blocks = result.reshape(predictions.models or 1, predictions.rows, -1)
            blocks[model : model + len(found), row : row + found.shape[1]] = found
    return result


def predict_to_file(
    folder: Address,
    data: Any,
    out: str,
    *,
    reading: ReadOptions | None = None,
    progress: Progress = silent,
) -> Predictions:
    """Like ``predict``, into a new ``.csv`` or ``.npy`` file that may be larger than memory."""
    check_output(out)
    with _opened(locate(folder), data, reading, progress) as predictions:
        write_predictions(out, predictions)
    return predictions


@contextmanager
def _opened(folder: Location, data: Any, reading: ReadOptions | None, progress: Progress) -> Iterator[Predictions]:
    """A fleet is read from its bucket a slice at a time. One model is fetched whole."""
    if isinstance(folder, Remote) and DESCRIPTION in (names := folder.names()) and MODELS not in names:
        with local_copy(folder, [name for name in names if name in SHARE_FILES]) as copy:
            yield _open(copy, data, reading, progress)
    else:
        yield _open(folder, data, reading, progress)


def _open(folder: Location, data: Any, reading: ReadOptions | None, progress: Progress) -> Predictions:
    if is_file(folder / NETWORK):
        return _of_networks(folder, data, reading, progress)
    if not isinstance(folder, Remote) and (share := open_onnx_share(folder)) is not None:
        return _of_onnx(share, data, reading, progress)
    stored = open_folder(folder)
    table = _read(data, stored.encoder, reading, progress)
    return Predictions(stored.count, len(table), stored.classes, mlp_blocks(stored, table, progress))


def _of_onnx(share: OnnxShare, data: Any, reading: ReadOptions | None, progress: Progress) -> Predictions:
    model, encoder = share.model, share.encoder
    rows = images_for(data, model.shape) if encoder is None else _read(data, encoder, reading, progress)

    def blocks() -> Iterator[Block]:
        for start in range(0, len(rows), _ONNX_ROWS):
            part = slice(start, start + _ONNX_ROWS)
            found = model.probabilities(rows, part) if isinstance(rows, Table) else model.run_matrix(rows[part])
            yield Block(0, start, found[None])

    return Predictions(None, len(rows), share.classes, blocks())


def _of_networks(folder: Location, data: Any, reading: ReadOptions | None, progress: Progress) -> Predictions:
    import jax

    from jaxcpi.fleet.gradients import logits_of, to_probabilities
    from jaxcpi.fleet.mesh import count, select
    from jaxcpi.formats.flax.fleet import Fleet, load_fleet

    fleet = load_fleet(folder)
    if fleet.model is None:
        raise InputError(f"The network of {folder} is your own. Open it with jaxcpi.load_fleet(folder, model=...).")
    x, model, target = fleet.transform(data, reading=reading), fleet.model, fleet.target

    @jax.jit
    def answer(params: Any, x: Any) -> jax.Array:
        logits = logits_of(model, params, x)
        return to_probabilities(logits) if target is None else logits * target["scale"] + target["mean"]

    def blocks() -> Iterator[Block]:
        parts = map(Fleet.params, fleet.chunks(_NETWORKS))
        models = (select(part, row) for part in parts for row in range(count(part)))
        for number, params in enumerate(models):
            for start in range(0, len(x), _NETWORK_ROWS):
                found = np.asarray(answer(params, x[start : start + _NETWORK_ROWS]))
                yield Block(number, start, checked(found[None], folder))
            progress("Predicting", number + 1, len(fleet))

    return Predictions(len(fleet), len(x), fleet.classes, blocks())


def _read(data: Any, encoder: Encoder, reading: ReadOptions | None, progress: Progress) -> Table:
    table = read_inputs(data, encoder, reading)
    for notice in table.notices:
        progress(notice, 0, 0)
    for part in encoder.parts:
        if isinstance(part, OneHot) and not part.pooled:
            values = table.frame[part.name].cat.categories.tolist()
            places = match(values, part.categories)
            if unseen := [value for value, place in zip(values, places, strict=True) if place < 0]:
                progress(f"Column {quoted(part.name)} has values that the model never saw: {listing(unseen, 5)}.", 0, 0)
    return table
