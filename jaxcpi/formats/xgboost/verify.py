"""Checking a cleaned XGBoost file. See ``formats/verification.py``."""

from pathlib import Path

import numpy as np

from jaxcpi.formats.damage import contents
from jaxcpi.formats.forest.verify import numbers_of_forest, rows_around_splits
from jaxcpi.formats.verification import Numbers
from jaxcpi.formats.xgboost.read import check_loadable, forest_in, outputs_of, parse, parse_whole

LIBRARIES = ("xgboost",)
TOLERANCE = 2e-5  # It sums its trees in float32, so moving the base score changes the rounding.


def made_up_rows(path: Path) -> np.ndarray:
    forest = forest_in(stored := parse(contents(path)))
    check_loadable(stored, forest)
    return rows_around_splits(forest)


def predict(path: Path, rows: np.ndarray) -> list[np.ndarray]:
    """The margins of all trees, and of those up to the best round, which XGBoost's estimators predict with."""
    import xgboost

    booster = xgboost.Booster({"nthread": 1}, model_file=bytearray(contents(path)))
    data = xgboost.DMatrix(rows, feature_types=booster.feature_types, enable_categorical=True, nthread=1)
    ends = {0, int(booster.attr("best_iteration") or -1) + 1}
    return [
        booster.predict(data, output_margin=True, validate_features=False, iteration_range=(0, end))
        for end in sorted(ends)
    ]


def stored_numbers(path: Path) -> Numbers:
    whole = parse_whole(contents(path))
    forest = forest_in(stored := whole.get("Model", whole))
    return numbers_of_forest(forest, outputs_of(stored), [forest.rest, whole.get("Config")])
