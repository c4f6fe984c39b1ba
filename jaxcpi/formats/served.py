"""The answers of a share folder that jaxcpi has just written, from its files and through their own libraries."""

from pathlib import Path

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.formats.release import ONNX, PROGRAM, Release


def answers_from_folder(folder: Path, release: Release, dataset: Dataset, rows: np.ndarray) -> np.ndarray | None:
    """Probabilities in the release's order of classes, or predictions. None if the folder holds no model.

    Of several files, it asks the one that a buyer is most likely to serve: a library's own, and else the portable one.
    It loads pickles and programs, so ``folder`` must never be one that a user gave.
    """
    if (own := getattr(release, "answers_from", None)) and (answers := own(folder, dataset, rows)) is not None:
        return np.asarray(answers)
    if (folder / ONNX).exists():
        from jaxcpi.formats.onnx.model import OnnxModel

        model = OnnxModel(folder / ONNX, regression=not release.classes)
        if dataset.table is None or dataset.rows is None:
            return model.run_matrix(dataset.x[rows])
        return model.probabilities(dataset.table, dataset.rows[rows])
    if (folder / PROGRAM).exists():
        from jax import export

        program = export.deserialize(bytearray((folder / PROGRAM).read_bytes()))
        return np.asarray(program.call(np.asarray(release.inputs_at(dataset, rows), np.float32)))
    return None
