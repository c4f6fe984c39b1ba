"""XGBoost's Python objects, alive or as the records of a skops file."""

from typing import Any

from jaxcpi.formats.objects.part import kinds_of
from jaxcpi.formats.xgboost.read import saved

SAVED_IN = ("handle",)
"""The field in which a pickled booster keeps its file."""
KNOWN_FIELDS = ("evals_result_", "feature_types", "feature_weights", "interaction_constraints", "kwargs", *SAVED_IN)
"""They repeat the booster's file, or hold names and scores."""


def file_of(value: Any) -> bytes | None:
    if "Booster" not in kinds_of(value):
        return None
    if hasattr(value, "save_model"):
        return saved(value)
    return next((bytes(vars(value)[name]) for name in SAVED_IN if vars(value).get(name)), None)
