"""``encoder.json``: what a stored model or fleet takes, and what it answers."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxcpi.errors import InputError
from jaxcpi.storage.address import Location

if TYPE_CHECKING:
    from jaxcpi.data.encoder import Encoder

FORMAT = 1
DESCRIPTION = "encoder.json"
MANIFEST = "manifest.json"
WEIGHTS = "weights.safetensors"
MOST_MODELS = 10_000_000


def description_text(encoder: "Encoder | None", label: str, classes: Sequence[str], **more: Any) -> str:
    """A model other than an MLP on a table adds ``form``, and for images ``image``: the shape of one."""
    stored = {"format": FORMAT, "label": label, "classes": list(classes), **more}
    stored |= {} if encoder is None else encoder.to_dict()
    return json.dumps(stored, indent=1, allow_nan=False) + "\n"


def read_stored(path: Location) -> dict[str, Any]:
    """The file's values, with its format, label and classes checked."""
    try:
        stored = json.loads(path.read_text(encoding="utf-8-sig"))
    except InputError:
        raise
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged: {error}.") from None
    if not isinstance(stored, dict):
        raise InputError(f"{path} was not written by jaxcpi.")
    check_format(stored.get("format"), path)
    label, classes = stored.get("label"), stored.get("classes")
    if not (isinstance(label, str) and isinstance(classes, list) and all(isinstance(name, str) for name in classes)):
        raise InputError(f"{path} is damaged: it does not name the label and its classes.")
    return stored


def read_description(path: Location) -> tuple["Encoder", str, tuple[str, ...]]:
    """The encoder, the label and the classes."""
    from jaxcpi.data.encoder import Encoder  # It loads pandas, which `scan` does without.

    stored = read_stored(path)
    try:
        return Encoder.from_dict(stored), stored["label"], tuple(stored["classes"])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def check_stored_format(text: str, path: object) -> None:
    """Like ``check_format``, for a version that is stored as text."""
    check_format(int(text) if isinstance(text, str) and text.isdecimal() and len(text) < 10 else None, path)


def check_format(version: object, path: object) -> None:
    if not isinstance(version, int) or version < 1:
        raise InputError(f"{path} was not written by jaxcpi: it has no format version.")
    if version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a newer jaxcpi. This one reads format {FORMAT}: upgrade jaxcpi."
        )
