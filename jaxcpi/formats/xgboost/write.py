"""Writing a fitted XGBoost estimator as the library's own file."""

from pathlib import Path
from typing import Any


def write(model: Any, path: Path) -> None:
    model.save_model(str(path))
