"""Writing a fitted LightGBM estimator as the library's own file."""

from pathlib import Path
from typing import Any


def write(model: Any, path: Path) -> None:
    model.booster_.save_model(str(path))
