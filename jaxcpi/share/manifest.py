"""``manifest.json``: the SHA-256 of every file in a share folder.

It ties what ``encoder.json`` claims to the files that were audited. It is not signed, so it catches mistakes, such as
an unprotected model that was copied into the folder, and not forgery.
"""

import hashlib
import json
import os
from pathlib import Path

from jaxcpi.formats.damage import contents, opened, refusing_damage, require
from jaxcpi.formats.description import FORMAT, MANIFEST, check_format


def write_manifest(folder: Path) -> None:
    """Call it after all other files are written. Any later change to one of them voids the folder's proof."""
    digests = {name: _sha256(folder / name) for name in sorted(os.listdir(folder)) if name != MANIFEST}
    text = json.dumps({"format": FORMAT, "sha256": digests}, indent=1)
    (folder / MANIFEST).write_text(text + "\n", encoding="utf-8")


def mismatches(folder: Path) -> dict[str, str]:
    """For each file that is not as the manifest lists it, what is wrong, in words that follow the file's name."""
    present = set(os.listdir(folder))
    if MANIFEST not in present:
        return {MANIFEST: "is missing, so no file can be shown to be the one that was audited"}
    with refusing_damage(path := folder / MANIFEST):
        stored = json.loads(contents(path))
        check_format(stored.get("format"), path)
        require(stored.keys() == {"format", "sha256"}, "it holds something besides the files' hashes")
        listed = dict(stored["sha256"].items())
    faults = {}
    for name in sorted((present | listed.keys()) - {MANIFEST}):
        if name not in present:
            faults[name] = "is listed in the manifest, but is missing"
        elif name not in listed:
            faults[name] = "is not listed in the manifest"
        elif not (folder / name).is_file() or _sha256(folder / name) != listed[name]:
            faults[name] = "was replaced or edited after the manifest was written"
    return faults


def _sha256(path: Path) -> str:
    with opened(path) as file:
        return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]
