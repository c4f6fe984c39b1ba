"""One piece of a checkpoint: some finished models of one fleet. Its record is written last, and it never changes."""

import math
import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.description import WEIGHTS
from jaxcpi.formats.flax.orbax_arrays import LazyArray, open_array, save_arrays
from jaxcpi.formats.flax.pytree import flatten_tree, unflatten_tree
from jaxcpi.formats.safetensors.read import open_arrays
from jaxcpi.jobs import objects
from jaxcpi.jobs.records import GONE, checksum, checksum_of, read_record, write_record
from jaxcpi.jobs.scratch import scratch_folder
from jaxcpi.storage.address import Location, local_copy
from jaxcpi.storage.atomic import PARTIAL
from jaxcpi.storage.bucket import StorageError

RECORD = "piece.json"
_ORBAX = "arrays"
"""An Orbax checkpoint, with each leaf under its position in the record. Orbax refuses empty leaves, so it has none."""
_FORMAT_2_ARRAYS = "arrays.bin"
"""The bytes of each leaf in turn. The record has their types and shapes."""
_UPLOADS = 8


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
            arrays = self._format_2_arrays() if _FORMAT_2_ARRAYS in self.record["files"] else self._orbax_arrays()
        return lambda start, stop: unflatten_tree(outline, lambda name: arrays[name][start:stop])

    def _format_2_arrays(self) -> dict[str, np.ndarray]:
        data = (self.folder / _FORMAT_2_ARRAYS).read_bytes()
        if checksum_of([data]) != self.record["files"][_FORMAT_2_ARRAYS]:
            raise ValueError("it changed after it was checked")
        arrays, start, count = {}, 0, len(self.numbers)
        for name, (dtype, shape) in self.record["leaves"].items():
            arrays[name] = np.frombuffer(data, dtype, count * math.prod(shape), start).reshape(count, *shape).copy()
            start += arrays[name].nbytes
        return arrays

    def _orbax_arrays(self) -> dict[str, np.ndarray]:
        arrays = {}
        with local_copy(self.folder, list(self.record["files"])) as folder:
            if any(checksum(folder / name) != value for name, value in self.record["files"].items()):
                raise ValueError("it changed after it was checked")
            for place, (name, (dtype, shape)) in enumerate(self.record["leaves"].items()):
                empty = np.empty((len(self.numbers), *shape), dtype)
                arrays[name] = open_array(folder / _ORBAX, str(place)).read().result() if empty.size else empty
        return arrays

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError) as error:
            way_out = "Run again" if isinstance(error, StorageError) else "If that lasts, remove it and run again"
            raise InputError(f"Cannot read the checkpoint {self.folder}: {_cause(error)}. {way_out}.") from error


def open_piece(folder: Location) -> Piece | None:
    record = read_record(folder / RECORD)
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
        leaves = enumerate(flatten_tree(models)[1].values())
        if not (arrays := {str(place): LazyArray.of(leaf) for place, leaf in leaves if leaf.size}):
            return {}
        # Orbax cannot reach every store, and locks files, which a mounted bucket refuses. So it writes locally first.
        with scratch_folder() as staged:
            save_arrays(staged / _ORBAX, arrays)
            return _copy_files(staged, folder)

    return _commit(parent, owner, numbers, models, fill)


def _copy_files(source: Path, target: Location) -> dict[str, str]:
    """Copy each file as a whole object, and return their checksums."""

    def copy(name: str) -> str:
        objects.write(target / name, [content := (source / name).read_bytes()])
        return checksum_of([content])

    names = sorted(objects.listing(source))
    with ThreadPoolExecutor(1 if isinstance(target, Path) else _UPLOADS) as threads:
        return dict(zip(names, threads.map(copy, names), strict=True))


def link_piece(parent: Path, owner: Mapping[str, Any], total: int, sample: Any, weights: Path) -> Location:
    """A piece that is a hard link to a finished fleet's file, and so takes no space. ``sample`` is any chunk."""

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
        write_record(folder / RECORD, record | {"files": fill(folder)})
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
