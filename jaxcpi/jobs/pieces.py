"""One piece of a checkpoint: some finished models of one fleet. Its record is written last, and it never changes."""

import math
import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.description import WEIGHTS
from jaxcpi.formats.flax.pytree import flatten_tree, unflatten_tree
from jaxcpi.formats.safetensors.read import open_arrays
from jaxcpi.jobs import objects
from jaxcpi.jobs.sealed import GONE, checksum, checksum_of, read_sealed, write_sealed
from jaxcpi.storage.address import Location, local_copy
from jaxcpi.storage.atomic import PARTIAL
from jaxcpi.storage.bucket import StorageError

RECORD = "piece.json"
_ARRAYS = "arrays.bin"
"""The bytes of each leaf in turn. The record has their types and shapes."""


@dataclass(frozen=True, eq=False)
class Piece:
    folder: Location
    record: dict[str, Any]

    @property
    def numbers(self) -> np.ndarray:
        return np.concatenate([np.arange(start, stop) for start, stop in self.record["numbers"]])

    @property
    def model_bytes(self) -> int:
        return sum(math.prod(shape) * np.dtype(dtype).itemsize for dtype, shape in self.record["leaves"].values())

    def is_intact(self) -> bool:
        """A read that fails is an error, and not damage: the piece may be whole."""
        with self._reading():
            try:
                return all(checksum(self.folder / name) == value for name, value in self.record["files"].items())
            except GONE:
                return False

    def reader(self) -> Callable[[int, int], Any]:
        """A function from a range of the piece's rows to those models. It may hold the whole piece in memory."""
        outline, leaves = self.record["outline"], self.record["leaves"]

        def from_fleet(start: int, stop: int) -> Any:
            with open_arrays(self.folder / WEIGHTS) as file:
                return unflatten_tree(outline, lambda name: file.read(name, range(start, stop)).astype(leaves[name][0]))

        if WEIGHTS in self.record["files"]:
            return from_fleet
        with self._reading():
            arrays = self._arrays() if _ARRAYS in self.record["files"] else self._orbax_arrays()
        return lambda start, stop: unflatten_tree(outline, lambda name: arrays[name][start:stop])

    def _arrays(self) -> dict[str, np.ndarray]:
        data = (self.folder / _ARRAYS).read_bytes()
        if checksum_of([data]) != self.record["files"][_ARRAYS]:
            raise ValueError("it changed after it was checked")
        arrays, start, count = {}, 0, len(self.numbers)
        for name, (dtype, shape) in self.record["leaves"].items():
            arrays[name] = np.frombuffer(data, dtype, count * math.prod(shape), start).reshape(count, *shape).copy()
            start += arrays[name].nbytes
        return arrays

    def _orbax_arrays(self) -> dict[str, np.ndarray]:
        """Format 1 kept each leaf that is not empty under its place, as Zarr in one of TensorStore's databases."""
        import tensorstore

        arrays = {}
        with local_copy(self.folder, list(self.record["files"])) as folder:
            base = {"driver": "file", "path": f"{folder.absolute()}/arrays/"}
            for place, (name, (dtype, shape)) in enumerate(self.record["leaves"].items()):
                spec = {"driver": "zarr", "kvstore": {"driver": "ocdbt", "base": base, "path": f"{place}/"}}
                empty = np.empty((len(self.numbers), *shape), dtype)
                arrays[name] = tensorstore.open(spec, read=True).result().read().result() if empty.size else empty
        return arrays

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            way_out = "Run again" if isinstance(error, StorageError) else "If that lasts, remove it and run again"
            raise InputError(f"Cannot read the checkpoint {self.folder}: {_cause(error)}. {way_out}.") from error


def open_piece(folder: Location) -> Piece | None:
    record = read_sealed(folder / RECORD)
    return None if record is None else Piece(folder, record)


def piece_folders(parent: Location) -> list[Location]:
    """Those that have a record. Another host may still be writing one that has none."""
    try:
        names = sorted(objects.listing(parent))
    except OSError as error:
        raise InputError(f"Cannot list the checkpoints in {parent}: {_cause(error)}.") from None
    return [(parent / name).parent for name in names if name[0].isdigit() and name.partition("/")[2] == RECORD]


def write_piece(parent: Location, owner: Mapping[str, Any], numbers: np.ndarray, models: Any) -> Location:
    """``owner`` names the models' job and fleet."""

    def fill(folder: Location) -> dict[str, str]:
        parts = [
            np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data for leaf in flatten_tree(models)[1].values()
        ]
        objects.write(folder / _ARRAYS, parts)
        return {_ARRAYS: checksum_of(parts)}

    return _commit(parent, owner, numbers, models, fill)


def link_piece(parent: Path, owner: Mapping[str, Any], total: int, sample: Any, weights: Path) -> Location:
    """A piece that is a second name for a finished fleet's file, and so takes no space. ``sample`` is any chunk."""

    def fill(folder: Any) -> dict[str, str]:
        with open_arrays(weights) as file:
            if set(file.shapes) != set(flatten_tree(sample)[1]):
                raise InputError("The file names its arrays differently.")
        folder.mkdir(parents=True)
        os.link(weights, folder / WEIGHTS)
        return {WEIGHTS: checksum(weights)}

    return _commit(parent, owner, np.arange(total), sample, fill)


def remove_piece(folder: Location) -> None:
    # The record first, or a kill halfway would leave what looks like damage.
    with suppress(OSError):
        (folder / RECORD).unlink(missing_ok=True)
        objects.remove_all(folder)


def remove_unfinished(checkpoints: Location) -> None:
    """Only while no host is saving."""
    names = objects.listing(checkpoints)
    for folder in {"/".join(name.split("/")[:2]) for name in names if name.count("/") > 1}:
        if f"{folder}/{RECORD}" not in names or PARTIAL in folder:
            objects.remove_all(checkpoints / folder)


def _commit(
    parent: Location,
    owner: Mapping[str, Any],
    numbers: np.ndarray,
    sample: Any,
    fill: Callable[[Location], dict[str, str]],
) -> Location:
    folder = parent / f"{numbers[0]:08}-{secrets.token_hex(4)}"
    outline, leaves = flatten_tree(sample)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    record = {
        **owner,
        "host": jax.process_index(),
        "numbers": [[int(run[0]), int(run[-1]) + 1] for run in runs],
        "outline": outline,
        "leaves": {name: [leaf.dtype.name, leaf.shape[1:]] for name, leaf in leaves.items()},
    }
    try:
        write_sealed(folder / RECORD, record | {"files": fill(folder)})
    except OSError as error:
        if isinstance(folder, Path):
            remove_piece(folder)
        raise InputError(
            f"Cannot write a checkpoint in {parent}: {_cause(error)}. "
            "What was saved before is kept, and the same command carries on from it."
        ) from error
    return folder


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error).partition("\n")[0][:200]
