"""What kind of model a file holds. Its content decides, not its name."""

import os
import re
import zipfile
from importlib import import_module
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.formats.damage import contents, opened, refusing_damage
from jaxcpi.formats.trees.forest import Forest, splits_by_level

BOOSTING = ("lightgbm", "xgboost", "catboost")
_KINDS = "LightGBM's text, XGBoost's JSON or UBJSON, CatBoost's own, ONNX, safetensors, skops, or a share folder"
_HEAD = 4096
_STARTS = {
    "lightgbm": rb"tree\r?\n",
    "xgboost": rb'\{(\s*"|L\0{7}.)(learner|Config|Model)',
    "catboost": rb'CBM1|\{\s*"(ctr_data|features_info|model_info|oblivious_trees|scale_and_bias|trees)"',
    "safetensors": rb"(?s:.{4})\0{4}\{",
}
_VERSION_FIRST = re.compile(rb'\{\s*"version"\s*:\s*\[[\d,\s]*\]\s*,\s*"learner"')
# Protocols 2 to 5, the usual starts of 0 and 1, and what joblib compresses with.
_PICKLE = re.compile(rb"\x80[\x02-\x05]|c[\w.]+\n\w+\n|\([dl]p\d|\}q[\0\1]|\x78[\x01\x5e\x9c\xda]|ZF0x")
_PACKED = re.compile(rb"\x1f\x8b|BZh|\xfd7zXZ|\x5d\0\0|\x04\x22\x4d\x18|\x28\xb5\x2f\xfd")
_ONNX = re.compile(rb"\x08[\x01-\x7f][\x12\x1a\x22\x28\x32\x3a\x42]")
_FROM_PYTHON = "If you trust it, load it in Python yourself, and call jaxcpi.scan(model) on the object."


def kind_of(path: str | os.PathLike[str]) -> str:
    """``lightgbm``, ``xgboost``, ``catboost``, ``onnx``, ``safetensors``, ``skops`` or ``share``.

    Raises:
        InputError: For a pickle, a missing file, and anything else.
    """
    if os.path.isdir(folder := os.path.expanduser(path)):
        if not os.path.isfile(os.path.join(folder, "encoder.json")):
            inner = os.path.isfile(os.path.join(folder, "share", "encoder.json"))
            way = f"Give {os.path.join(path, 'share')}." if inner else "Give a model's file, or the share of `protect`."
            raise InputError(f"{path} is a folder without an encoder.json. {way}")
        return "share"
    with opened(path) as file:
        head = file.read(_HEAD)
    for kind, start in _STARTS.items():
        if re.match(start, head, re.DOTALL):
            return kind
    if _VERSION_FIRST.match(head):
        return "xgboost"
    if _ONNX.match(head):
        return "onnx"
    members = _members(path) if head.startswith(b"PK") else []
    if "schema.json" in members:
        return "skops"
    if _PICKLE.match(head) or any(name.endswith(".pkl") for name in members):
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
    raise InputError(f"{path} is {'no model that jaxcpi knows' if head else 'empty'}. It reads {_KINDS}.")


def _members(path: str | os.PathLike[str]) -> list[str]:
    with opened(path) as file, refusing_damage(path):
        try:
            return zipfile.ZipFile(file).namelist()
        except (zipfile.BadZipFile, NotImplementedError):
            raise InputError(f"{path} is a zip archive that is damaged or cut short.") from None


def read_trees(kind: str, data: bytes) -> tuple[Any, Forest]:
    """A boosting library's file as its reader parses it, and as trees that are sure to be trees."""
    reader = import_module(f"jaxcpi.formats.trees.{kind}")
    forest = reader.forest_in(stored := reader.parse(data))
    splits_by_level(forest)
    return stored, forest


def open_forest(path: str | os.PathLike[str]) -> Forest:
    """The trees of a boosting library's file. Once it has passed, the file is fit for that library's own loader.

    Raises:
        InputError: If it is of another kind, cut short, damaged, cyclic, or past a limit of depth or size.
    """
    if (kind := kind_of(path)) not in BOOSTING:
        raise InputError(f"{path} is not a file of LightGBM, XGBoost or CatBoost, but of the kind {kind}.")
    with refusing_damage(path):
        stored, forest = read_trees(kind, contents(path))
        if kind == "catboost" and (stored.get("other_parts") or stored["features_info"].get("text_features")):
            raise InputError(f"{path} takes texts or embeddings, and jaxcpi trains only on numbers and categories.")
        if kind != "lightgbm":
            import_module(f"jaxcpi.formats.trees.{kind}").check_loadable(stored, forest)
    return forest
