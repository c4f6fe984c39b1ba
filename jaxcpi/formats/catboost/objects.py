"""CatBoost's Python objects, alive or as the records of a skops file."""

from typing import Any

from jaxcpi.formats.catboost.read import saved
from jaxcpi.formats.objects.part import kinds_of

SAVED_IN = ("__model",)
"""The field in which a pickled model keeps its file."""
_KNOWN = """
    _init_params _canonized_params _object _random_seed _learning_rate _tree_count _n_features_in
    _prediction_values_change _loss_value_change
"""
KNOWN_FIELDS = (*_KNOWN.split(), *SAVED_IN)
"""They repeat the model's file, or hold importances."""


def file_of(value: Any) -> bytes | None:
    if not any(kind.startswith("CatBoost") for kind in kinds_of(value)):
        return None
    if hasattr(value, "save_model"):
        return saved(value) if value.is_fitted() else None
    return next((bytes(vars(value)[name]) for name in SAVED_IN if vars(value).get(name)), None)
