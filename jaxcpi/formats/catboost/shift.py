"""Adding a constant to a CatBoost model's raw scores, inside its trees."""

from collections.abc import Iterator
from copy import deepcopy
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np


def shifted_copies(model: Any, shift: np.ndarray) -> Iterator[Any]:
    """CatBoost's export to ONNX does not carry a classifier's bias, so the first tree's leaves move instead."""
    values, leaves = np.array(model.get_leaf_values()), int(model.get_tree_leaf_counts()[0])
    values[: leaves * len(shift)] += np.tile(shift, leaves) / model.get_scale_and_bias()[0]
    copy = deepcopy(model)
    with TemporaryDirectory() as folder:  # Only a model that was trained, or loaded from a file, can be changed.
        model.save_model(path := str(Path(folder, "model.cbm")))
        copy.load_model(path)
    copy.set_leaf_values(values)
    yield copy
