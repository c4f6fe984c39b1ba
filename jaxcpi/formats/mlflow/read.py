"""An MLflow folder's description, and the model's file in it. MLflow is not needed, and nothing is unpickled."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from jaxcpi.errors import InputError
from jaxcpi.formats.damage import Damaged, PastLimit, contents, refusing_damage, require
from jaxcpi.formats.format import FilePath
from jaxcpi.formats.mlflow import MLMODEL
from jaxcpi.tables.spelling import listing

_FILE_KEYS = {"lightgbm": "data", "xgboost": "data", "catboost": "data", "onnx": "data", "sklearn": "pickled_model"}
"""For each flavor that jaxcpi reads, the key that names its file. A file of scikit-learn's may be in skops's format."""
_LONGEST = 2_000_000


class MlflowModel(NamedTuple):
    description: dict[str, Any]
    """The contents of ``MLmodel``."""
    flavor: str
    file: Path


def read_folder(folder: FilePath) -> MlflowModel:
    root = Path(folder).expanduser()
    with refusing_damage(root / MLMODEL):
        description = _parse(contents(root / MLMODEL))
        flavors = description["flavors"]
        if (flavor := next((name for name in _FILE_KEYS if name in flavors), None)) is None:
            raise InputError(
                f"{folder} is an MLflow model of the flavor {listing(list(map(str, flavors)), 3)}, and jaxcpi reads "
                f"only {', '.join(_FILE_KEYS)}. If you trust it, load it in Python yourself, and give the object."
            )
        file = root / flavors[flavor][_FILE_KEYS[flavor]]
        require(
            Path(os.path.realpath(file)).is_relative_to(os.path.realpath(root)), "it names a file outside its folder"
        )
        require(not file.is_dir(), "it names a folder in place of the model's file")
    return MlflowModel(description, flavor, file)


def _parse(data: bytes) -> Any:
    if len(data) > _LONGEST:
        raise PastLimit(f"{_LONGEST // 10**6} MB for such a file")
    try:
        # Aliases of aliases let a few lines unfold into gigabytes. MLflow writes at most a few, for shared lists.
        require(sum(isinstance(event, yaml.AliasEvent) for event in yaml.parse(data)) <= 8, "it has too many aliases")
        return yaml.safe_load(data)
    except yaml.YAMLError:
        raise Damaged("it is not YAML") from None
