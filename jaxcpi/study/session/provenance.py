"""What ties a report to its inputs and outputs: the date, hashes and library versions."""

import hashlib
import os
import platform
import sys
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from jaxcpi.study.session.experiment import Experiment
from jaxcpi.study.session.identity import contents_digest

_ALWAYS = ("jax", "flax", "optax", "numpy", "pandas")


def provenance_of(
    experiment: Experiment, inputs: Mapping[str, Any], share: Path | None = None, libraries: Iterable[str] = ()
) -> dict[str, Any]:
    """``inputs`` are the user's arguments by their role. Those that are files on a disk get a hash."""
    files = {
        role: Path(os.path.expanduser(given)) for role, given in inputs.items() if isinstance(given, str | os.PathLike)
    }
    hashes = {f"{role}: {path.name}": path for role, path in files.items() if os.path.isfile(path)}
    if share is not None:
        hashes |= {
            f"share/{path.relative_to(share).as_posix()}": path for path in sorted(share.rglob("*")) if path.is_file()
        }
    versions = {name: getattr(sys.modules.get(name), "__version__", None) for name in (*_ALWAYS, *sorted(libraries))}
    return {
        "date": datetime.now(UTC).date().isoformat(),
        "table_digest": contents_digest(experiment),
        "sha256": {name: _sha256(path) for name, path in hashes.items()},
        "versions": {"python": platform.python_version()}
        | {name: str(text) for name, text in versions.items() if text},
    }


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
