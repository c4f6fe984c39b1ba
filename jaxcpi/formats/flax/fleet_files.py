"""Fleets to disk a chunk at a time, and models or fleets back a slice at a time."""

import io
import json
import math
import os
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxcpi.data.encoder import Encoder
from jaxcpi.errors import InputError
from jaxcpi.formats.description import (
    DESCRIPTION,
    FORMAT,
    WEIGHTS,
    description_text,
    read_description,
)
from jaxcpi.formats.flax.pytree import flatten_tree
from jaxcpi.formats.safetensors.read import open_arrays
from jaxcpi.storage.address import Address, Location, is_file, is_folder, locate
from jaxcpi.storage.atomic import atomic_file
from jaxcpi.storage.bucket import StorageError

MODELS = "models.csv"
NETWORK = "network.json"
Layers = dict[str, dict[str, NDArray[np.float32]]]


def named_arrays(params: Mapping[str, Mapping[str, ArrayLike]]) -> dict[str, NDArray[np.float32]]:
    """An MLP's arrays under their stored names, first layer first."""
    return {
        f"layer{index}.{leaf}": np.ascontiguousarray(params[f"layer{index}"][leaf], "<f4")
        for index in range(len(params))
        for leaf in ("kernel", "bias")
    }


def write_fleet(
    folder: str | os.PathLike[str],
    chunks: Iterable[Any],
    count: int,
    encoder: Encoder | None,
    label: str,
    classes: Sequence[str],
    models: Mapping[str, ArrayLike],
    network: Mapping[str, Any] | None = None,
) -> None:
    """Write ``count`` models, holding one chunk at a time. No file is replaced until all are complete.

    ``models`` gives the columns of ``models.csv``. It is read only after the last chunk. ``network`` describes any
    network but the MLP on a table, which the encoder and the weights' shapes describe in full.
    """
    folder = Path(folder)
    with ExitStack() as files:
        weights, listing = (files.enter_context(atomic_file(folder / name)) for name in (WEIGHTS, MODELS))
        with weights.open("wb") as file:
            outline = _stream(file, chunks, count)
        texts = {} if encoder is None else {DESCRIPTION: description_text(encoder, label, classes)}
        if network is not None:
            described = {"format": FORMAT, "label": label, "classes": list(classes), **network, "params": outline}
            texts[NETWORK] = json.dumps(described) + "\n"
        for name, text in texts.items():
            files.enter_context(atomic_file(folder / name)).write_text(text, encoding="utf-8")
        frame = pd.DataFrame({name: np.asarray(values) for name, values in models.items()}, index=range(count))
        frame.to_csv(listing, index=False, lineterminator="\n")
        # A kill between the moves must not leave old weights beside a new encoder.
        (folder / WEIGHTS).unlink(missing_ok=True)


def _stream(file: BinaryIO, chunks: Iterable[Any], count: int) -> Any:
    """Write any tree of parameters under dotted names, and return its outline."""
    done = 0
    shapes: dict[str, tuple[int, ...]] = {}
    for chunk in chunks:
        outline, leaves = flatten_tree(chunk)
        arrays = {name: np.ascontiguousarray(leaf, "<f4") for name, leaf in leaves.items()}
        size = len(next(iter(arrays.values())))
        if not shapes:
            shapes = {name: array.shape[1:] for name, array in arrays.items()}
            _check_room(Path(file.name).parent, 4 * count * sum(map(math.prod, shapes.values())))
            starts = _write_header(file, shapes, count)
        if done + size > count or {n: a.shape for n, a in arrays.items()} != {n: (size, *s) for n, s in shapes.items()}:
            raise ValueError(f"The chunks do not make up {count} models of one shape.")
        for name, array in arrays.items():
            file.seek(starts[name] + done * 4 * math.prod(shapes[name]))
            file.write(array.data)
        done += size
    if done != count or not shapes:
        raise ValueError(f"The chunks hold {done} models, not {count}.")
    return outline


def _check_room(folder: Path, size: int) -> None:
    room = shutil.disk_usage(folder)
    if room.total and size > room.free:  # Some mounts know no sizes.
        raise InputError(
            f"The fleet takes {size / 1e9:,.1f} GB, but {folder.parent} has {room.free / 1e9:,.1f} GB free. "
            "For a bucket, TMPDIR says where it is put together."
        )


def _write_header(file: BinaryIO, shapes: dict[str, tuple[int, ...]], count: int) -> dict[str, int]:
    """Write the safetensors header, and return where in the file each array starts."""
    header: dict[str, Any] = {"__metadata__": {"jaxcpi_format": str(FORMAT)}}
    end = 0
    for name, shape in shapes.items():
        start, end = end, end + 4 * int(count) * math.prod(shape)
        header[name] = {"dtype": "F32", "shape": [int(count), *shape], "data_offsets": [start, end]}
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    file.write(len(text).to_bytes(8, "little") + text)
    return {name: 8 + len(text) + header[name]["data_offsets"][0] for name in shapes}


@dataclass(frozen=True, kw_only=True)
class StoredMLP:
    """A model or a fleet on disk. ``count`` is None for a single model."""

    folder: Location
    encoder: Encoder
    label: str
    classes: tuple[str, ...]
    hidden: tuple[int, ...]
    count: int | None

    @cached_property
    def rates(self) -> NDArray[np.float64] | None:
        """Each model's rate, or None for a single model."""
        return None if self.count is None else read_rates(self.folder, self.count)

    def params(self, start: int = 0, stop: int | None = None) -> Layers:
        """A single model's parameters, or those of a fleet's models from ``start`` up to ``stop``."""
        rows = None if self.count is None else range(self.count)[start:stop]
        with open_arrays(self.folder / WEIGHTS) as file:
            return {
                f"layer{index}": {leaf: file.read(f"layer{index}.{leaf}", rows) for leaf in ("kernel", "bias")}
                for index in range(len(self.hidden) + 1)
            }


def read_rates(folder: Location, count: int, column: str = "rate") -> NDArray[np.float64]:
    path = folder / MODELS
    try:
        rates = pd.read_csv(io.BytesIO(path.read_bytes()), dtype=object)[column].to_numpy(np.float64)
    except StorageError:
        raise
    except (OSError, ValueError, KeyError):
        raise InputError(f"{path} is missing or damaged: it must have a column of numbers named {column}.") from None
    if len(rates) != count:
        raise InputError(f"{path} lists {len(rates):,} models, but the weights hold {count:,}.")
    return rates


def open_folder(address: Address) -> StoredMLP:
    """Open the ``share`` folder of ``protect`` or the folder of ``shadows``, without reading the weights yet."""
    folder = locate(address)
    if not is_folder(folder):
        problem = "is a file" if is_file(folder) else "does not exist"
        raise InputError(f"{folder} {problem}. Give the folder that holds {WEIGHTS} and {DESCRIPTION}.")
    if is_file(folder / NETWORK):
        raise InputError(f"{folder} holds a network other than the MLP on a table. Open it with jaxcpi.load_fleet.")
    for name in (DESCRIPTION, WEIGHTS):
        if not is_file(folder / name):
            hint = f" Did you mean {folder / 'share'}?" if is_file(folder / "share" / name) else ""
            raise InputError(f"{folder} is not a jaxcpi model or fleet: it has no {name}.{hint}")
    encoder, label, classes = read_description(folder / DESCRIPTION)
    shapes = stored_shapes(folder / WEIGHTS)
    biases = [shapes.get(f"layer{index}.bias") or (0,) for index in range(max(1, len(shapes) // 2))]
    leading, hidden = biases[0][:-1], tuple(bias[-1] for bias in biases[:-1])
    expected: dict[str, tuple[int, ...]] = {}
    for index, (inputs, outputs) in enumerate(pairwise((encoder.width, *hidden, len(classes)))):
        expected |= {f"layer{index}.kernel": (*leading, inputs, outputs), f"layer{index}.bias": (*leading, outputs)}
    if shapes != expected or len(leading) > 1 or 0 in (*leading, *hidden, len(classes)):
        raise InputError(
            f"{folder / WEIGHTS} does not fit {DESCRIPTION}, which has {encoder.width} inputs and {len(classes)} "
            "classes. The two files must come from the same run."
        )
    count = leading[0] if leading else None
    return StoredMLP(folder=folder, encoder=encoder, label=label, classes=classes, hidden=hidden, count=count)


def stored_shapes(path: Location) -> dict[str, tuple[int, ...]]:
    with open_arrays(path) as file:
        return file.shapes
