"""Writing so that a reader finds the whole result or none of it."""

import errno
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from jaxcpi.errors import InputError
from jaxcpi.storage.address import Address, Location, locate
from jaxcpi.storage.remote import Remote

PARTIAL = ".jaxcpi-partial-"
"""How the name of an unfinished file or folder starts. One is left behind only if the process is killed."""
# How a mounted bucket refuses. Past its limit on a folder's files, gcsfuse says that too many are open.
_NO_RENAMED_FOLDERS = (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.EXDEV, errno.EPERM, errno.EMFILE)


def check_new_file(address: Address) -> None:
    """Refuse, before any work is done, a place that is taken or cannot be written. Missing folders are fine."""
    path = locate(address)
    taken = InputError(f"{path} already exists. Choose another name, or remove it first.")
    try:
        if isinstance(path, Remote):
            if path.is_file() or path.names():
                raise taken
            (trial := path.parent / f"{PARTIAL}{secrets.token_hex(6)}").put(b"")
            trial.unlink()
            return
        with suppress(FileNotFoundError):
            path.lstat()
            raise taken
        nearest = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise _unwritable(path, error) from None


@contextmanager
def atomic_file(address: Address, *, replace: bool = True) -> Iterator[Path]:
    """Give a temporary path to write, and move it to ``address`` if the block ends without an error.

    With ``replace=False``, a file that is there by then is kept, and that is an error.
    """
    path = locate(address)
    try:
        with _uploading(path) if isinstance(path, Remote) else replacing(path) as partial:
            yield partial
            if not replace:
                check_new_file(path)
    except OSError as error:
        raise _unwritable(path, error) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """``atomic_file`` on a disk, for a caller that explains an ``OSError`` itself."""
    partial = _beside(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        os.replace(partial, path)
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def _uploading(place: Remote) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="jaxcpi-") as folder:
        yield (partial := Path(folder, f"result{place.suffix[:16]}"))
        place.put(partial)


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
            _move_folder(path, earlier)
        try:
            _move_folder(partial, path)
        except BaseException:
            if earlier.exists():
                _move_folder(earlier, path)
            raise
        shutil.rmtree(earlier, ignore_errors=True)
    except OSError as error:
        raise _unwritable(path, error) from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _move_folder(source: Path, target: Path) -> None:
    try:
        os.rename(source, target)
    except OSError as error:
        if error.errno not in _NO_RENAMED_FOLDERS:
            raise
        target.mkdir(exist_ok=True)
        for path in source.iterdir():
            (_move_folder if path.is_dir() else os.rename)(path, target / path.name)
        source.rmdir()


def _beside(path: Path) -> Path:
    # The suffix stays, because NumPy and Matplotlib go by it.
    return path.parent / f"{PARTIAL}{secrets.token_hex(6)}{path.suffix[:16]}"


def _unwritable(path: Location, error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror or error}.")
