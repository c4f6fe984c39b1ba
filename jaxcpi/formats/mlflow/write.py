"""Making a share folder one that MLflow loads as it loaded the old model's folder.

Only the flavor, the model's class and the signature's names and types are carried over. The input example, the
metadata and the run's identifiers are not.
"""

import json
import platform
from importlib import import_module
from pathlib import Path
from typing import Any

import yaml

from jaxcpi.formats.damage import refusing_damage
from jaxcpi.formats.mlflow import MLMODEL
from jaxcpi.formats.mlflow.read import MlflowModel

_XGBOOST_CLASSES = tuple(
    f"xgboost.sklearn.XGB{kind}" for kind in ("Classifier", "Regressor", "RFClassifier", "RFRegressor")
)
_CATBOOST_CLASSES = ("CatBoostClassifier", "CatBoostRegressor")
_COLUMN_TYPES = ("boolean", "integer", "long", "float", "double", "string", "datetime")


def write_wrapper(folder: Path, file_name: str, old: MlflowModel) -> list[str]:
    """``file_name`` is that of the new model in ``folder``. Returns notes for the owner."""
    version, python = import_module(old.flavor).__version__, platform.python_version()
    function = {"loader_module": f"mlflow.{old.flavor}", "data": file_name, "python_version": python}
    function_flavor = function | {"env": {"conda": "conda.yaml", "virtualenv": "python_env.yaml"}}
    notes = ["share/ is also an MLflow model. The old folder's input example and metadata were not copied."]
    with refusing_damage(old.file.parent / MLMODEL):
        own = _flavor(old.flavor, old.description["flavors"][old.flavor], version) | {"data": file_name}
        description: dict[str, Any] = {"flavors": {"python_function": function_flavor, old.flavor: own}}
        if given := old.description.get("signature"):
            if (signature := _signature(given)) is None:
                notes.append("The old signature has nested types or parameters, so the new folder has none.")
            else:
                description["signature"] = signature
    requirements = ["mlflow", f"{old.flavor}=={version}", "pandas", "scikit-learn"]
    files = {
        MLMODEL: description,
        "python_env.yaml": {"python": python, "build_dependencies": ["pip"], "dependencies": ["-r requirements.txt"]},
        "conda.yaml": {
            "name": "mlflow-env",
            "channels": ["conda-forge"],
            "dependencies": [f"python={python}", "pip", {"pip": requirements}],
        },
    }
    for name, value in files.items():
        (folder / name).write_text(yaml.safe_dump(value), encoding="utf-8")
    (folder / "requirements.txt").write_text("\n".join(requirements) + "\n", encoding="utf-8")
    return notes


def _flavor(name: str, old: dict[str, Any], version: str) -> dict[str, Any]:
    if name == "xgboost":
        kind = old["model_class"] if old.get("model_class") in _XGBOOST_CLASSES else "xgboost.core.Booster"
        return {"model_class": kind, "model_format": "json", "xgb_version": version}
    if name == "catboost":
        kind = old["model_type"] if old.get("model_type") in _CATBOOST_CLASSES else "CatBoost"
        return {"model_type": kind, "save_format": "cbm", "catboost_version": version}
    return {"model_class": "lightgbm.basic.Booster", "lgb_version": version}


def _signature(old: dict[str, Any]) -> dict[str, str | None] | None:
    """None if it holds more than columns and tensors."""
    sides = {side: json.loads(old.get(side) or "[]") for side in ("inputs", "outputs")}
    copies = {side: [_spec(each) for each in specs] for side, specs in sides.items()}
    if old.get("params") or any(None in specs for specs in copies.values()):
        return None
    return {side: json.dumps(specs) if specs else None for side, specs in copies.items()}


def _spec(old: dict[str, Any]) -> dict[str, Any] | None:
    spec: dict[str, Any] = {"type": old["type"]}
    if old["type"] == "tensor":
        # The first size could be the number of training rows.
        shape = [-1, *map(int, old["tensor-spec"]["shape"][1:])]
        spec["tensor-spec"] = {"dtype": str(old["tensor-spec"]["dtype"]), "shape": shape}
    elif old["type"] in _COLUMN_TYPES:
        spec["required"] = bool(old.get("required", True))
    else:
        return None
    return spec if old.get("name") is None else spec | {"name": old["name"]}
