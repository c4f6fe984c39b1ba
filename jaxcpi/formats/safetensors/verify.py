"""Checking a cleaned safetensors file. See ``formats/verification.py``.

The file holds no code to run. It predicts the same if all arrays that a prediction can use are the same.
"""

import hashlib
import json
from pathlib import Path

import numpy as np

from jaxcpi.formats.damage import contents
from jaxcpi.formats.verification import Numbers, numbers_in_text

LIBRARIES = ("safetensors",)
TOLERANCE = 0.0


def made_up_rows(path: Path) -> None:
    return None


def predict(path: Path, rows: None) -> list[np.ndarray]:
    from safetensors import deserialize

    return [
        np.array([name, array["dtype"], str(array["shape"]), hashlib.sha256(array["data"]).hexdigest()])
        for name, array in sorted(deserialize(contents(path)), key=lambda pair: pair[0])
        if not name.endswith("num_batches_tracked")
    ]


def stored_numbers(path: Path) -> Numbers:
    """Cleaning removes figures only from the metadata."""
    data = contents(path)
    header = json.loads(data[8 : 8 + int.from_bytes(data[:8], "little")])
    return [("its metadata", numbers_in_text(json.dumps(header.get("__metadata__"))))]
