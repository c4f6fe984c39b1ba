"""Checking a cleaned CatBoost file. See ``formats/verification.py``."""

from pathlib import Path

import numpy as np

from jaxcpi.formats.catboost import cbm, hashes
from jaxcpi.formats.catboost.read import check_loadable, forest_in, parse
from jaxcpi.formats.damage import contents
from jaxcpi.formats.forest.verify import numbers_of_forest, rows_around_splits
from jaxcpi.formats.verification import Numbers

LIBRARIES = ("catboost",)
TOLERANCE = 1e-9


def made_up_rows(path: Path) -> np.ndarray:
    """The file knows a category only by its hash, so the rows have common words and small numbers."""
    forest = forest_in(stored := parse(contents(path)))
    info, numbers = stored["features_info"], rows_around_splits(forest)
    if not info.get("text_features"):
        check_loadable(stored, forest)
    floats = [each["flat_feature_index"] for each in info.get("float_features", ())]
    width = len(floats) + len(info.get("categorical_features", ())) + len(info.get("text_features", ()))
    words = np.array([*hashes.USUAL, *map(str, range(32))], object)
    rows = np.random.default_rng(0).choice(words, (len(numbers), width))
    rows[:, floats] = numbers[:, : len(floats)]
    return rows


def predict(path: Path, rows: np.ndarray) -> list[np.ndarray]:
    import catboost

    model = catboost.CatBoost().load_model(str(path), "cbm" if contents(path).startswith(cbm.MARK) else "json")
    return [model.predict(rows, prediction_type="RawFormulaVal", thread_count=1)]


def stored_numbers(path: Path) -> Numbers:
    stored = parse(contents(path))
    return numbers_of_forest(forest_in(stored), 1, [stored["model_info"], stored.get("scale_and_bias")])
