"""NumPy's .npz and .npy files. Nothing is unpickled, and sizes are checked before anything is unpacked."""

import lzma
import math
import os
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

from numpy.lib import format as npy
from numpy.typing import NDArray

from jaxcpi.errors import InputError
from jaxcpi.storage.address import Location, is_file, locate
from jaxcpi.tables import limits
from jaxcpi.tables.spelling import quoted

_ZIP = b"PK\x03\x04"
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, tokenize.TokenError, EOFError, ValueError, RuntimeError)


def is_array_file(source: Any) -> bool:
    """Whether ``source`` is the path of an .npz or .npy file, by its name or else by its first bytes."""
    if not isinstance(source, str | os.PathLike):
        return False
    path = locate(source)
    if path.suffix.lower() in (".npz", ".npy"):
        return True
    try:
        if not is_file(path):  # Reading the first bytes of a pipe would consume them.
            return False
        with path.open("rb", 1024) as file:
            start = file.read(1024)
    except (OSError, ValueError):
        return False
    first_name = start[30 : 30 + int.from_bytes(start[26:28], "little")]
    return start.startswith(npy.MAGIC_PREFIX) or (start.startswith(_ZIP) and first_name.endswith(b".npy"))


def read_arrays(source: str | os.PathLike[str]) -> dict[str, NDArray[Any]]:
    """Every array of an .npz file by its name, or the one array of an .npy file as ``x``."""
    path = locate(source)
    with _as_input_errors(path), path.open("rb") as file:
        start = file.read(len(npy.MAGIC_PREFIX))
        file.seek(0)
        if start == npy.MAGIC_PREFIX:
            limits.check_size(size := file.seek(0, os.SEEK_END))
            file.seek(0)
            _check_header(file, "x", size)
            return {"x": npy.read_array(file, allow_pickle=False)}
        if not start.startswith(b"PK"):
            raise InputError("This is not a NumPy file. Save the arrays with numpy.savez.")
        with zipfile.ZipFile(file) as archive:
            return _read_archive(archive)


def _read_archive(archive: zipfile.ZipFile) -> dict[str, NDArray[Any]]:
    entries = {
        entry.filename.removesuffix(".npy"): entry
        for entry in archive.infolist()
        if entry.filename.endswith(".npy") and not entry.filename.startswith("__MACOSX/")
    }
    if not 1 <= len(entries) <= limits.MOST_COLUMNS:
        raise InputError(f"The file must hold from 1 to {limits.MOST_COLUMNS:,} arrays, not {len(entries):,}.")
    limits.check_size(sum(entry.file_size for entry in entries.values()))
    values = 0
    for name, entry in entries.items():
        with archive.open(entry) as file:
            values += _check_header(file, name, entry.file_size)
    check_values(values)
    arrays = {}
    for name, entry in entries.items():
        with archive.open(entry) as file:
            arrays[name] = npy.read_array(file, allow_pickle=False)
    return arrays


def _check_header(file: IO[bytes], name: str, size: int) -> int:
    """The number of values that the array's header declares. The file is rewound afterward."""
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise InputError(
            f"The array {quoted(name)} holds Python objects, and loading those could run code. "
            "Save it as numbers, or as text with astype(str)."
        )
    check_values(values := math.prod(shape))
    if values * dtype.itemsize > size:
        raise EOFError(f"{name} is shorter than its header says")
    file.seek(0)
    return values


def check_values(values: int) -> None:
    if values > limits.MOST_CELLS:
        raise InputError(f"The arrays have more than the limit of {limits.MOST_CELLS:,} values. Use a random sample.")


@contextmanager
def _as_input_errors(path: Location) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except MemoryError:
        raise InputError(f"{path} does not fit in this computer's memory. Use a random sample of it.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror or error}).") from None
    except _DAMAGE as error:
        raise InputError(f"{path} is damaged or cut short ({quoted(str(error))}).") from None
