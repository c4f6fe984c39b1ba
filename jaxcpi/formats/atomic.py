"""Writing so that a reader finds the whole result or none of it."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxcpi.errors import InputError

PARTIAL = ".jaxcpi-partial-"
"""How the name of an unfinished file or folder starts. One is left behind only if the process is killed."""


def check_new_file(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work is done, a path that is taken or cannot be written. Missing folders are fine."""
    path = Path(path)
    try:
        with suppress(FileNotFoundError):
            path.lstat()
            raise InputError(f"{path} already exists. Choose another name, or remove it first.")
        nearest = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise _unwritable(path, error) from None


@contextmanager
def atomic_file(path: str | os.PathLike[str], *, replace: bool = True) -> Iterator[Path]:
    """Give a temporary path to write, and move it to ``path`` if the block ends without an error.

    With ``replace=False``, a file that is at ``path`` by then is kept, and that is an error.
    """
    path = Path(path)
    partial = _beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        if not replace:
            check_new_file(path)
        os.replace(partial, path)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def atomic_folder(path: str | os.PathLike[str], owned: tuple[str, ...]) -> Iterator[Path]:
    """Like ``atomic_file``, for a folder. An earlier one is replaced only if all its files are named in ``owned``."""
    path = Path(path).resolve()
    partial, earlier = _beside(path), _beside(path)
    try:
        if path.exists() and (others := sorted(set(os.listdir(path)) - set(owned))):
            raise InputError(f"{path} holds other files, such as {others[0]}. Choose an empty or new folder.")
        partial.mkdir(parents=True)
        yield partial
        if path.exists():
            os.rename(path, earlier)
        try:
            os.rename(partial, path)
        except BaseException:
            if earlier.exists():
                os.rename(earlier, path)
            raise
        shutil.rmtree(earlier, ignore_errors=True)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _beside(path: Path) -> Path:
    # The suffix stays, because NumPy and Matplotlib go by it.
    return path.parent / f"{PARTIAL}{secrets.token_hex(6)}{path.suffix[:16]}"


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror or error}.")
