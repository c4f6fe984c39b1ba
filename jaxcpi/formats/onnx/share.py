"""A share folder whose model is only there as ONNX: an estimator's, or a network's on images."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxcpi.data.encoder import Encoder
from jaxcpi.errors import InputError
from jaxcpi.formats.description import DESCRIPTION, read_description, read_stored

if TYPE_CHECKING:
    from jaxcpi.formats.onnx.model import OnnxModel

_NOT_RUN = {
    "pickle": "is a pickle, and jaxcpi loads none, since that can run any code",
    "jax": "is a JAX program, and jaxcpi runs none that it is given",
}


@dataclass(frozen=True, kw_only=True)
class OnnxShare:
    model: "OnnxModel"
    encoder: Encoder | None
    """None for images."""
    classes: tuple[str, ...]


def open_onnx_share(folder: str | os.PathLike[str]) -> OnnxShare | None:
    """None if the folder is of another kind, or of none."""
    path = Path(folder) / DESCRIPTION
    stored: dict[str, Any] = read_stored(path) if os.path.isfile(path) else {}
    if (form := stored.get("form")) is None:
        return None
    if form != "onnx":
        raise InputError(f"The model of {folder} {_NOT_RUN.get(str(form), 'is not in it')}. See its MODEL_CARD.md.")
    from jaxcpi.formats.onnx.model import OnnxModel

    classes = tuple(stored["classes"])
    model = OnnxModel(Path(folder) / "model.onnx", regression=not classes)
    if (model.classes or ()) != classes:
        raise InputError(f"{model.path} does not fit {DESCRIPTION}. The two files must come from the same run.")
    return OnnxShare(model=model, encoder=None if "image" in stored else read_description(path)[0], classes=classes)
