"""What a buyer gets from a release: the answers of its written files, and not those of the model in memory."""

import tempfile
from pathlib import Path

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.formats.release import Release
from jaxcpi.formats.served import answers_from_folder
from jaxcpi.share.folder import write_share
from jaxcpi.tables.spelling import listing, match


def served_answers(release: Release, dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    """Write the release as a share, load it with its own library, and feed it ``rows`` as the old model was fed.

    ``dataset`` may be another table with the same columns. A model that cannot be written answers from memory.

    Returns:
        Probabilities, [rows, classes] in the data set's order of classes, or [rows, 1] in the label's units.
    """
    with tempfile.TemporaryDirectory() as temporary:
        write_share(folder := Path(temporary) / "share", release, dataset, {}, None, served_only=True)
        answers = answers_from_folder(folder, release, dataset, rows)
    if answers is None:
        answers = release.answers(release.inputs_at(dataset, rows))
    if dataset.classes == release.classes:
        return answers
    places = match(dataset.classes, release.classes)
    if unknown := [name for name, place in zip(dataset.classes, places, strict=True) if place < 0]:
        raise InputError(f"The table has classes that the model does not know: {listing(unknown, 5)}.")
    return answers[:, places]
