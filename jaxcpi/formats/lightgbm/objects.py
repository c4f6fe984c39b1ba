"""LightGBM's Python objects, alive or as the records of a skops file."""

from typing import Any

from jaxcpi.formats.lightgbm.read import saved
from jaxcpi.formats.objects.part import kinds_of

SAVED_IN = ("_handle", "handle")
"""The fields in which a pickled booster keeps its file."""
_KNOWN = """
    _Booster__higher_better_inner_eval _Booster__inner_predict_buffer _Booster__is_predicted_cur_iter _Booster__attr
    _Booster__name_inner_eval _Booster__num_class _Booster__num_dataset _Booster__num_inner_eval best_iteration
    best_score name_valid_sets pandas_categorical params train_set_version _best_iteration _best_score _evals_result
    _class_map _classes _n_classes _n_features _n_features_in _other_params _le subsample_for_bin
"""
KNOWN_FIELDS = (*_KNOWN.split(), *SAVED_IN)
"""They repeat the booster's file, or hold names and scores."""


def file_of(value: Any) -> bytes | None:
    if "Booster" not in kinds_of(value):
        return None
    if hasattr(value, "save_model"):
        return saved(value)
    return next((str(vars(value)[name]).encode() for name in SAVED_IN if vars(value).get(name)), None)
