"""Writing a fitted XGBoost estimator as the library's own file."""

from pathlib import Path
from typing import Any


def write(model: Any, path: Path) -> None:
    booster = model.get_booster()
    if booster.attr("scikit_learn") is None:
        model.save_model(str(path))
    else:  # It names the same kind of estimator as the file that it replaces, and the estimator would name its own.
        booster.save_model(str(path))
