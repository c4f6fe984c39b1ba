"""The estimators inside an ensemble, a search or a calibration: which rows and columns they were fitted on."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from jaxcpi.formats.sklearn.fitted import library_of
from jaxcpi.formats.statement import (
    CATEGORIES,
    DEVIATION,
    LABEL_FIGURES,
    MEAN,
    ROWS,
    SEED,
    STORED_ROWS,
    ScanResult,
    Statement,
    about,
)

_ON_ALL_ROWS = re.compile(
    r"(Voting|Stacking)\w*\.(estimators_|final_estimator_)|\w+\.best_estimator_|GradientBoosting\w*\.init_"
    r"|FrozenEstimator\.estimator|FixedThresholdClassifier\.estimator_"
)
"""The members of scikit-learn's own estimators that are fitted on all their rows, as class and field."""
_OTHER_INPUTS = ("final_estimator_", "_scaler", "init_", "transformer_")
_SAMPLE_MARGIN = 0.1
"""In standard deviations."""
_SOME_ROWS = "the rows of this part of the ensemble are like all rows"


def fitted_on_all_rows(owner: Any, name: str) -> bool:
    """What an object of another library holds is taken to be the model itself."""
    whole = library_of(owner) not in ("sklearn", "imblearn") or _ON_ALL_ROWS.fullmatch(f"{type(owner).__name__}.{name}")
    return bool(whole) and getattr(owner, "n_iter_no_change", None) is None


def gets_same_inputs(owner: Any, name: str) -> bool:
    return name not in _OTHER_INPUTS and not hasattr(owner, "estimators_features_")


def from_some_rows(nested: ScanResult, owner: str) -> Callable[[Statement], Statement | None]:
    """A member of an ensemble, or a fold's model, may have had a sample of the rows, and other labels."""
    spreads = {each.column: each.high or 0 for each in nested.statements if each.figure == DEVIATION}

    def change(told: Statement) -> Statement | None:
        if told.figure == ROWS:
            return replace(told, high=None)
        if told.figure in (SEED, CATEGORIES, STORED_ROWS) or _SOME_ROWS in told.assumes:
            return told
        of_label, of_column = told.figure in LABEL_FIGURES, told.figure in (MEAN, DEVIATION)
        if of_label and not (told.is_share and "Calibrated" in owner):
            return None
        if of_column and told.column not in spreads:
            return None
        if (told.is_share or of_column) and told.low is not None and told.high is not None:
            margin = _SAMPLE_MARGIN * (0.5 if told.is_share else spreads[told.column])
            wider = about(told.figure, (told.low + told.high) / 2, told.width / 2 + margin, "")
            told = replace(told, low=wider.low, high=wider.high)
        return replace(told, estimate=True, assumes=(*told.assumes, _SOME_ROWS))

    return change
