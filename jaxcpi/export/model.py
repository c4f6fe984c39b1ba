"""The folder that is handed over. Nothing in it may tell the rate."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

from safetensors.numpy import save

from jaxcpi.data.encoder import Encoder
from jaxcpi.export.atomic import atomic_folder
from jaxcpi.export.card import card_text
from jaxcpi.export.description import DESCRIPTION, FORMAT, WEIGHTS, description_text
from jaxcpi.export.fleet import named_arrays

ONNX = "model.onnx"
CARD = "MODEL_CARD.md"
FILES = (WEIGHTS, DESCRIPTION, ONNX, CARD)
PICKLE, PROGRAM, ENCODER = "model.joblib", "model.jaxexport", "encoder.onnx"
SHARE_FILES = (*FILES, PICKLE, PROGRAM, ENCODER)
"""Every name that a share folder can hold, whatever the model's form."""


def write_model(
    folder: str | os.PathLike[str],
    params: Any,
    encoder: Encoder,
    label: str,
    classes: Sequence[str],
    card: Mapping[str, Any],
) -> None:
    """Write all of ``FILES`` or none, in place of an earlier model in ``folder``.

    Of ``card``, only ``secrets``, ``bands``, ``defense``, ``verdict``, ``access``, ``hidden``, ``epochs`` and
    ``notes`` are written.
    """
    from jaxcpi.export.onnx_graph import build_onnx, description, input_names

    arrays = named_arrays(params)
    with atomic_folder(folder, FILES) as partial:
        (partial / WEIGHTS).write_bytes(save(arrays, metadata={"jaxcpi_format": str(FORMAT)}))
        (partial / DESCRIPTION).write_text(description_text(encoder, label, classes), encoding="utf-8")
        (partial / ONNX).write_bytes(build_onnx(arrays, encoder, description(encoder, label, classes, card)))
        (partial / CARD).write_text(card_text(encoder, input_names(encoder), label, classes, card), encoding="utf-8")
