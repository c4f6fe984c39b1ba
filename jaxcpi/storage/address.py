"""From what a user names to a place: a path, or a ``file://``, ``s3://`` or ``gs://`` address."""

import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxcpi.errors import InputError
from jaxcpi.storage.credentials import EXTRAS
from jaxcpi.storage.remote import Remote

Location = Path | Remote
Address = str | os.PathLike[str] | Remote

_ADDRESS = re.compile(r"([A-Za-z][A-Za-z0-9+.-]+)://([^/]*)(.*)", re.DOTALL)


def locate(address: Address) -> Location:
    """Parse an address. This sends no request to a bucket."""
    if isinstance(address, Remote):
        return address
    text = os.fspath(address)
    if not (found := _ADDRESS.fullmatch(text)):
        if lost := re.match(r"(?i)(s3|gs|file):[/\\]", text):
            raise InputError(f"{text} is no address. Give it as text that starts with {lost[1]}://, and not as a Path.")
        path = Path(text if os.path.lexists(text) else os.path.expanduser(text))
        # Without its "./", a folder that is named gs: would be taken for an address the next time.
        return path.absolute() if path.parts and path.parts[0].endswith(":") else path
    scheme, host, key = found[1].lower(), found[2], found[3]
    if scheme == "file":
        from urllib.request import url2pathname

        if host not in ("", "localhost") or not key:
            raise InputError(f"{text} does not name a path on this computer, as file:///data/table.csv does.")
        return Path(url2pathname(key))
    # Only the scheme is repeated, since an address may hold a password.
    if scheme not in EXTRAS:
        raise InputError(f"jaxcpi cannot use {scheme}:// addresses. It takes paths, file://, s3:// and gs://.")
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]*", host):
        raise InputError(f"{scheme}:// must be followed by a bucket's name alone. Keys come from the environment.")
    key = key.removeprefix("/").rstrip("/")
    if key and ({"", ".", ".."} & set(key.split("/")) or not key.isprintable()):
        raise InputError(f"{text!r} has a part that is empty, is only dots, or holds a control character.")
    return Remote(scheme, host, key)


def is_taken(place: Location) -> bool:
    """Whether anything has that name, even a broken link."""
    return place.is_file() if isinstance(place, Remote) else os.path.lexists(place)


def is_file(place: Location) -> bool:
    return place.is_file() if isinstance(place, Remote) else os.path.isfile(place)


def is_folder(place: Location) -> bool:
    return bool(place.names()) if isinstance(place, Remote) else os.path.isdir(place)


def names_in(folder: Location) -> list[str]:
    return folder.names() if isinstance(folder, Remote) else sorted(os.listdir(folder))


def download(folder: Remote, names: list[str], target: Path) -> None:
    """Copy these files of a bucket's folder into a folder on disk."""
    try:
        for name in names:
            if not (path := target / name).is_relative_to(target) or ".." in path.parts:
                raise InputError(f"{folder} is damaged: it names a file outside itself.")
            path.parent.mkdir(parents=True, exist_ok=True)
            (folder / name).copy_to(path)
    except OSError as error:
        raise InputError(f"Cannot fetch {folder}: {error.strerror or error}.") from None


@contextmanager
def local_copy(folder: Location, names: list[str]) -> Iterator[Path]:
    """A folder on disk with these of its files, for a library that takes only paths."""
    if isinstance(folder, Path):
        yield folder
        return
    with tempfile.TemporaryDirectory(prefix="jaxcpi-") as copy:
        download(folder, names, Path(copy))
        try:
            yield Path(copy)
        except InputError as error:
            raise InputError(str(error).replace(copy, str(folder))) from None
