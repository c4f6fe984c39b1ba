"""Every file format, and which of them a file has. Its content decides, not its name."""

import os
import re
from collections.abc import Iterable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxcpi.errors import InputError
from jaxcpi.formats.damage import opened, refusing_damage, zip_members
from jaxcpi.formats.format import Cleaned, FilePath, Format
from jaxcpi.formats.mlflow import MLMODEL

if TYPE_CHECKING:
    from jaxcpi.formats.scanning.columns import TracedColumns
    from jaxcpi.formats.statement import ScanResult

# Each is a folder beside this file, with a FORMAT in its __init__.py. The first to recognize a file gets it.
_FOLDERS = [
    "lightgbm",
    "xgboost",
    "catboost",
    "safetensors",
    "onnx",
    "skops",
]
FORMATS: dict[str, Format] = {name: import_module(f"jaxcpi.formats.{name}").FORMAT for name in _FOLDERS}
RETRAINABLE = tuple(each for each in FORMATS.values() if each.retraining)
"""The formats whose files say how to train the model again."""
NATIVE_FILES = tuple(each.retraining.file_name for each in RETRAINABLE if each.retraining)
_HEAD = 4096
# Protocols 2 to 5, the usual starts of 0 and 1, and what joblib compresses with.
_PICKLE = re.compile(rb"\x80[\x02-\x05]|c[\w.]+\n\w+\n|\([dl]p\d|\}q[\0\1]|\x78[\x01\x5e\x9c\xda]|ZF0x")
_PACKED = re.compile(rb"\x1f\x8b|BZh|\xfd7zXZ|\x5d\0\0|\x04\x22\x4d\x18|\x28\xb5\x2f\xfd")
_FROM_PYTHON = "If you trust it, load it in Python yourself, and call jaxcpi.scan(model) on the object."


def kind_of(path: str | os.PathLike[str]) -> str:
    """The name of a file's format, ``share`` for a share folder, or ``mlflow`` for an MLflow folder.

    Raises:
        InputError: For a pickle, a missing file, and anything else.
    """
    if os.path.isdir(folder := os.path.expanduser(path)):
        if not os.path.isfile(os.path.join(folder, "encoder.json")):
            if os.path.isfile(os.path.join(folder, MLMODEL)):
                return "mlflow"
            inner = os.path.isfile(os.path.join(folder, "share", "encoder.json"))
            way = f"Give {os.path.join(path, 'share')}." if inner else "Give a model's file, or the share of `protect`."
            raise InputError(f"{path} is a folder without an encoder.json or an {MLMODEL}. {way}")
        return "share"
    with opened(path) as file:
        head = file.read(_HEAD)
    for each in FORMATS.values():
        if each.recognize(head, path):
            return each.name
    if _PICKLE.match(head) or any(name.endswith(".pkl") for name in zip_members(head, path)):
        raise InputError(f"{path} is a pickle, and jaxcpi loads none, since that can run any code. {_FROM_PYTHON}")
    if _PACKED.match(head):
        raise InputError(
            f"{path} is compressed. Unpack it first, unless it is a pickle, as joblib's are. {_FROM_PYTHON}"
        )
    if head.startswith(b"binf") or re.search(rb"\0{7}(gbtree|gblinear|dart)", head[:400]):
        raise InputError(
            f"{path} is in XGBoost's old binary format. "
            "Load it with an XGBoost before 3.1, and call save_model with a name that ends in .json."
        )
    if re.match(rb'\{\s*"name"\s*:\s*"tree"|\[\s*\{\s*"nodeid"|booster\[0\]', head):
        raise InputError(f"{path} is a dump, which not even its library can load. Save the model with save_model.")
    fault = "no model that jaxcpi knows" if head else "empty"
    raise InputError(f"{path} is {fault}. It reads files of {titles()}, MLflow folders and share folders.")


def model_file_in(path: FilePath) -> FilePath:
    """The model's own file, if ``path`` is an MLflow folder. Any other path is returned as it is."""
    if not os.path.isfile(os.path.join(os.path.expanduser(path), MLMODEL)):
        return path
    from jaxcpi.formats.mlflow.read import read_folder

    return read_folder(path).file


def scan_file(result: "ScanResult", path: FilePath, columns: "TracedColumns" = None) -> None:
    """In a share folder, ``columns`` are the encoder's outputs."""
    with refusing_damage(path):
        FORMATS[kind_of(path)].scan(result, path, columns)


def clean_file(path: FilePath) -> Cleaned:
    """For a file that has been scanned, and so is known to be sound."""
    with refusing_damage(path):
        return FORMATS[kind_of(path)].clean(path)


def titles(formats: Iterable[Format] = FORMATS.values()) -> str:
    """Such as "LightGBM, XGBoost or CatBoost", for help texts and messages."""
    *first, last = (each.title for each in formats)
    return f"{', '.join(first)} or {last}"


def native_format(model: Any) -> Format | None:
    """The format that writes this fitted estimator as its library's own file, if any."""
    module = f"{type(model).__module__}."
    return next(
        (each for each in RETRAINABLE if each.retraining and module.startswith(f"{each.retraining.module}.")), None
    )
