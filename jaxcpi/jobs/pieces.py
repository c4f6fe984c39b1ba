"""One piece of a checkpoint: some finished models of one fleet, in a folder that never changes once it has its name."""

import errno
import math
import os
import secrets
import shutil
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
from safetensors import safe_open

from jaxcpi.errors import InputError
from jaxcpi.formats.atomic import PARTIAL
from jaxcpi.formats.description import WEIGHTS
from jaxcpi.formats.outline import put_together, take_apart
from jaxcpi.jobs.sealed import checksums, read_sealed, write_sealed

RECORD = "piece.json"
_ARRAYS = "arrays"


@dataclass(frozen=True, eq=False)
class Piece:
    folder: Path
    record: dict[str, Any]

    @property
    def numbers(self) -> np.ndarray:
        return np.concatenate([np.arange(start, stop) for start, stop in self.record["numbers"]])

    @property
    def model_bytes(self) -> int:
        return sum(math.prod(shape) * np.dtype(dtype).itemsize for dtype, shape in self.record["leaves"].values())

    def is_intact(self) -> bool:
        try:
            found = checksums(self.folder)
        except OSError:
            return False
        return all(found.get(name) == value for name, value in self.record["files"].items())

    def reader(self) -> Callable[[int, int], Any]:
        """A function from a range of the piece's rows to those models. It may hold the whole piece in memory."""
        leaves, arrays = self.record["leaves"], {}
        if WEIGHTS not in self.record["files"] and self.model_bytes:
            try:
                stored = _orbax().load(self.folder / _ARRAYS)
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot read the checkpoint {self.folder}: {_cause(error)}. Remove it, and run again."
                ) from error
            arrays = {name: stored[str(place)] for place, name in enumerate(leaves) if str(place) in stored}

        def read(name: str, start: int, stop: int) -> np.ndarray:
            dtype, shape = leaves[name]
            if 0 in shape:
                return np.empty((stop - start, *shape), dtype)
            if name in arrays:
                return np.asarray(arrays[name][start:stop])
            with safe_open(self.folder / WEIGHTS, framework="numpy") as file:
                return file.get_slice(name)[start:stop].astype(dtype, copy=False)

        return lambda start, stop: put_together(self.record["outline"], lambda name: read(name, start, stop))


def open_piece(folder: Path) -> Piece | None:
    record = read_sealed(folder / RECORD)
    return None if record is None else Piece(folder, record)


def write_piece(parent: Path, owner: Mapping[str, Any], numbers: np.ndarray, models: Any) -> Path:
    """Save the models with Orbax. ``owner`` names their job and fleet."""

    def fill(folder: Path) -> None:
        # Orbax refuses arrays of size zero.
        arrays = {str(place): leaf for place, leaf in enumerate(take_apart(models)[1].values()) if leaf.size}
        if arrays:
            _orbax().save(folder / _ARRAYS, arrays)

    return _commit(parent, owner, numbers, models, fill)


def link_piece(parent: Path, owner: Mapping[str, Any], total: int, sample: Any, weights: Path) -> Path:
    """A piece that is a second name for a finished fleet's file, and so takes no space. ``sample`` is any chunk."""

    def fill(folder: Path) -> None:
        with safe_open(weights, framework="numpy") as file:
            if set(file.keys()) != set(take_apart(sample)[1]):
                raise ValueError("the file names its arrays differently")
        os.link(weights, folder / WEIGHTS)

    return _commit(parent, owner, np.arange(total), sample, fill)


def _commit(
    parent: Path, owner: Mapping[str, Any], numbers: np.ndarray, sample: Any, fill: Callable[[Path], None]
) -> Path:
    token = secrets.token_hex(4)
    partial, final = parent / f"{PARTIAL}{token}", parent / f"{numbers[0]:08}-{token}"
    outline, leaves = take_apart(sample)
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) != 1) + 1)
    record = {
        **owner,
        "host": jax.process_index(),
        "numbers": [[int(run[0]), int(run[-1]) + 1] for run in runs],
        "outline": outline,
        "leaves": {name: [leaf.dtype.name, leaf.shape[1:]] for name, leaf in leaves.items()},
    }
    try:
        partial.mkdir(parents=True)
        fill(partial)
        write_sealed(partial / RECORD, record | {"files": checksums(partial)})
        os.rename(partial, final)
    except (OSError, ValueError) as error:  # TensorStore reports a failed write as a ValueError.
        raise InputError(
            f"Cannot write a checkpoint in {parent}: {_cause(error)}. "
            "What was saved before is kept, and the same command carries on from it."
        ) from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return final


def _orbax() -> Any:
    # Imported late, because it takes most of a second, and a short job needs none of it.
    from jaxcpi.jobs import orbax_arrays

    return orbax_arrays


def _cause(error: Exception) -> str:
    usual = (os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS))
    return next((text for text in usual if text in str(error)), str(error).partition("\n")[0][:200])
