"""Moving a job's finished results into its folder, over none but its own earlier ones."""

import itertools
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.formats.description import WEIGHTS
from jaxcpi.jobs import objects
from jaxcpi.jobs.records import checksum, read_record, write_record
from jaxcpi.progress import Progress
from jaxcpi.storage.address import Location, is_file, is_taken


def check_free(out: Location, ledger: Location, names: tuple[str, ...]) -> None:
    """Refuse a result's name that is taken by a file which no run of this job wrote."""
    ours = _written(ledger)
    for name in names:
        parent = (out / name).parent
        blocked = parent != out and isinstance(parent, Path) and is_taken(parent) and not parent.is_dir()
        if blocked or (ours is not None and name not in ours and is_taken(out / name)):
            path = parent if blocked else out / name
            raise InputError(f"{path} was not written by this job, and is in the way. Move it, and run again.")


def publish(staged: Path, out: Location, ledger: Location, progress: Progress) -> None:
    """Move all that is in ``staged`` to ``out``, and remove the earlier results, which would not fit the new ones."""
    new = {name: checksum(staged / name) for name in objects.listing(staged)}
    check_free(out, ledger, tuple(new))
    old = _written(ledger) or {}
    names = sorted(old.keys() | new.keys(), key=lambda name: (not name.endswith(WEIGHTS), name))
    # Until the moves are over, either run's file may be the one in place.
    both = {name: old.get(name, []) + ([new[name]] if name in new else []) for name in names}
    write_record(ledger, {"files": both})
    # Weights go first and come last, so that they never lie beside another run's encoder.
    for name in names:
        if is_taken(path := out / name):
            if not (isinstance(path, Path) and path.is_symlink()) and is_file(path) and checksum(path) in both[name]:
                path.unlink()
            else:
                _set_aside(path, out, progress)
            if isinstance(path, Path) and path.parent != out:
                with suppress(OSError):
                    path.parent.rmdir()
    if isinstance(out, Path):
        for folder in [path for path in staged.iterdir() if path.is_dir() and not is_taken(out / path.name)]:
            with suppress(OSError):  # Where folders cannot be renamed, their files follow one by one.
                os.rename(folder, out / folder.name)
    for name in reversed(names):
        if (staged / name).exists():
            objects.move_in(staged / name, out / name)
    write_record(ledger, {"files": {name: [value] for name, value in new.items()}})


def _written(ledger: Location) -> dict[str, list[str]] | None:
    """The checksums that each result may have, or None if the ledger is damaged."""
    if not is_taken(ledger):
        return {}
    record = read_record(ledger)
    if record is None or any(Path(name).is_absolute() or ".." in Path(name).parts for name in record["files"]):
        return None
    return record["files"]  # type: ignore[no-any-return]


def _set_aside(path: Any, out: Location, progress: Progress) -> None:
    """Into ``out`` itself, since all that is in ``share`` gets handed over."""
    free = (out / f"changed-{number}-{path.name}" for number in itertools.count(1))
    target = next(each for each in free if not is_taken(each))
    path.rename(target)
    progress(f"{path} was changed or damaged after it was written. It is kept as {target.name}.", 0, 0)
