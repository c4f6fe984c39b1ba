"""All that a job asks of its storage: to list, write, read and remove whole files. No folder is renamed."""

import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxcpi.storage.address import Location
from jaxcpi.storage.atomic import replacing
from jaxcpi.storage.remote import Remote


def listing(folder: Location) -> dict[str, float]:
    """Every file below the folder, and when it was written by the storage's own clock."""
    if isinstance(folder, Remote):
        return folder.listing()

    def refuse(error: OSError) -> None:
        if not isinstance(error, FileNotFoundError | NotADirectoryError):
            raise error

    found = {}
    for parent, _, names in os.walk(folder, onerror=refuse):
        for path in (Path(parent, name) for name in names):
            with suppress(FileNotFoundError):
                found[path.relative_to(folder).as_posix()] = path.lstat().st_mtime
    return found


def write(place: Location, parts: Sequence[Any]) -> None:
    """The buffers, one after another. A reader finds all of them or no file."""
    if isinstance(place, Remote):
        place.put(b"".join(parts))
        return
    with replacing(place) as partial, partial.open("wb") as file:
        file.writelines(parts)


def move_in(file: Path, place: Location) -> None:
    if isinstance(place, Remote):
        place.put(file)
    else:
        place.parent.mkdir(parents=True, exist_ok=True)
        os.rename(file, place)


def remove_all(folder: Location) -> None:
    if isinstance(folder, Remote):
        for name in folder.listing():
            (folder / name).unlink()
    else:
        shutil.rmtree(folder, ignore_errors=True)
