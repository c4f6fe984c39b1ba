"""A fleet as a plain Orbax checkpoint of its parameters, with the files that describe the fleet beside Orbax's own."""

import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.formats.description import WEIGHTS
from jaxcpi.formats.flax.fleet_files import NETWORK
from jaxcpi.formats.flax.orbax_arrays import METADATA, open_array, save_arrays
from jaxcpi.formats.safetensors.read import Arrays, open_arrays
from jaxcpi.storage.address import Location, is_file, is_folder, is_taken, names_in
from jaxcpi.storage.atomic import PARTIAL, atomic_folder
from jaxcpi.storage.remote import Remote


class CheckpointArrays:
    """The arrays of such a checkpoint on a disk, with the interface of those in a safetensors file."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        with self._reading():
            leaves = json.loads((folder / METADATA).read_text(encoding="utf-8"))["tree_metadata"].values()
            stored = [leaf for leaf in leaves if not leaf["value_metadata"]["skip_deserialize"]]
            names = [".".join(part["key"] for part in leaf["key_metadata"]) for leaf in stored]
            self._arrays = {name: open_array(folder, name) for name in names}
        self.shapes: dict[str, tuple[int, ...]] = {name: tuple(array.shape) for name, array in self._arrays.items()}

    def read(self, name: str, rows: range | None = None) -> np.ndarray:
        """The whole array, or these rows of it."""
        with self._reading():
            array = self._arrays[name]
            if rows is not None:
                array = array[rows.start : rows.stop] if rows else array[:0]
            return np.asarray(array.read().result())

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            cause = str(error).partition("\n")[0][:200]
            raise InputError(f"The checkpoint {self._folder} is damaged ({type(error).__name__}: {cause}).") from None


def is_checkpoint(folder: Location) -> bool:
    return is_file(folder / METADATA) and not is_file(folder / WEIGHTS)


@contextmanager
def open_weights(folder: Location) -> Iterator[Arrays | CheckpointArrays]:
    """A stored fleet's arrays, from ``shadows`` or from ``Fleet.save``. A checkpoint must be on a disk."""
    if isinstance(folder, Path) and is_checkpoint(folder):
        yield CheckpointArrays(folder)
    else:
        with open_arrays(folder / WEIGHTS) as file:
            yield file


def write_checkpoint(folder: Location, params: Any, files: Mapping[str, bytes]) -> None:
    """Write a pytree of ``LazyArray`` and some small files to a new or empty folder."""

    def fill(staged: Path) -> None:
        save_arrays(staged, params)
        for name, content in files.items():
            (staged / name).write_bytes(content)

    try:
        if names_in(folder) if is_folder(folder) else is_taken(folder):
            raise InputError(f"{folder} already exists. Choose an empty or new folder.")
        if isinstance(folder, Remote):
            with tempfile.TemporaryDirectory(prefix="jaxcpi-") as scratch:
                fill(staged := Path(scratch, "fleet"))
                names = [path.relative_to(staged).as_posix() for path in staged.rglob("*") if path.is_file()]
                # Without these two, neither Orbax nor load_fleet takes the folder for a whole checkpoint.
                for name in sorted(names, key=lambda name: name in (NETWORK, "commit_success.txt")):
                    (folder / name).put(staged / name)
            return
        with atomic_folder(folder, ()) as partial:
            fill(staged := partial / PARTIAL)
            for path in list(staged.iterdir()):
                shutil.move(path, partial)
            staged.rmdir()
    except OSError as error:
        raise InputError(f"Cannot write {folder}: {error.strerror or error}.") from None
