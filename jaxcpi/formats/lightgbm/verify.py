"""Checking a cleaned LightGBM file. See ``formats/verification.py``."""

from pathlib import Path

import numpy as np

from jaxcpi.formats.forest.verify import numbers_of_forest, rows_around_splits
from jaxcpi.formats.lightgbm.read import file_contents, forest_in, parse
from jaxcpi.formats.verification import Numbers

LIBRARIES = ("lightgbm",)
TOLERANCE = 1e-9


def made_up_rows(path: Path) -> np.ndarray:
    return rows_around_splits(forest_in(parse(file_contents(path))))


def predict(path: Path, rows: np.ndarray) -> list[np.ndarray]:
    import lightgbm

    return [np.asarray(lightgbm.Booster(model_str=file_contents(path).decode()).predict(rows, num_threads=1))]


def stored_numbers(path: Path) -> Numbers:
    text = parse(file_contents(path))
    head = {key: value for key, value in text.head.items() if key != "tree_sizes"}
    return numbers_of_forest(forest_in(text), int(head["num_class"]), [head, text.settings])
