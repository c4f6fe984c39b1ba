"""What an MLflow folder holds besides the model's file. Its input example is often some real training rows."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.formats.damage import contents
from jaxcpi.formats.mlflow import MLFLOW_FILES, MLMODEL
from jaxcpi.formats.mlflow.read import MlflowModel
from jaxcpi.formats.statement import STORED_ROWS, ScanResult, Statement
from jaxcpi.tables.spelling import quoted

_KNOWN_KEYS = {
    *("artifact_path", "flavors", "mlflow_version", "model_id", "model_size_bytes", "model_uuid", "run_id"),
    *("saved_input_example_info", "signature", "utc_time_created", "databricks_runtime"),
    *("is_signature_from_type_hint", "type_hint_from_example"),
}
_EXAMPLES = ("input_example.json", "serving_input_example.json", "serving_input_payload.json")
_HARMLESS_FILES = (*MLFLOW_FILES, "registered_model_meta")
_MOST_FILES = 1_000


def scan_rest(found: ScanResult, folder: Path, model: MlflowModel) -> None:
    for key, value in model.description.items():
        if value and key not in _KNOWN_KEYS:
            found.add_unread(f"{quoted(str(key))} in {MLMODEL}")
    if (model.description.get("signature") or {}).get("params"):
        found.add_unread(f"the defaults of the signature's parameters in {MLMODEL}")
    about = model.description.get("saved_input_example_info") or {}
    examples = {*_EXAMPLES, about.get("artifact_path"), about.get("serving_input_path")}
    for name in _files(folder):
        if name in examples:
            count, assumes = _rows_in(folder / name), ("the example is of real rows",)
            found.add(Statement(figure=STORED_ROWS, low=count, high=count, where=name, assumes=assumes))
        elif folder / name != model.file and name.removeprefix("metadata/") not in _HARMLESS_FILES:
            found.add_unread(name)


def _files(folder: Path) -> list[str]:
    """A link to a folder counts as a file, and is not followed."""
    names: list[str] = []
    for parent, folders, files in os.walk(folder):
        links = [name for name in folders if Path(parent, name).is_symlink()]
        names += (Path(parent, name).relative_to(folder).as_posix() for name in (*files, *links))
        if len(names) > _MOST_FILES:
            break
    return sorted(names)


def _rows_in(path: Path) -> int | None:
    """None if the example has no form that MLflow gives to tables and matrices."""
    with suppress(InputError, ValueError, RecursionError):
        value: Any = json.loads(contents(path))
        for key in ("dataframe_split", "data", "dataframe_records", "inputs", "instances"):
            value = value.get(key, value) if isinstance(value, dict) else value
        return len(value) if isinstance(value, list) else None
    return None
