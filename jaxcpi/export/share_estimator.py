"""A fitted estimator's file: ONNX if it converts faithfully, else a pickle, and none if it could carry the rate."""

import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.export import manuals
from jaxcpi.export.model import ONNX, PICKLE
from jaxcpi.export.onnx_model import OnnxModel
from jaxcpi.study.estimator_inputs import library_of, own_frame, own_names, parts_of
from jaxcpi.study.named_estimators import ESTIMATORS
from jaxcpi.study.shared_model import SharedModel

_CHECKED_ROWS = 2000
_TOLERANCE = 1e-4
# ONNX's trees compare in float32, so a value on a threshold can take the other branch.
_MOST_DIFFERING = 0.005
_KEPT_ROWS = ("_fit_X", "support_vectors_", "X_train_", "X_")


class Form(NamedTuple):
    name: str
    """``onnx``, ``jax``, ``pickle`` or ``none``."""
    manual: str
    notes: list[str]


def write_estimator(folder: Path, model: SharedModel, dataset: Dataset, about: Mapping[str, str], proof: bool) -> Form:
    """The audit saw only answers. So without a proof, a file may hold weights and thresholds, and no statistics."""
    assert model.fitted is not None
    parts = parts_of(getattr(model.fitted.estimator, "estimator_", None) or model.fitted.estimator)
    notes = []
    if any(hasattr(part, name) for part in parts for name in _KEPT_ROWS):
        notes.append("This kind of model stores training rows, and its file would show them to whoever has it.")
    withheld = (
        "share/ holds no model file: without equalize, what this estimator stores, such as a scaler's means, "
        "could give the share away."
    )
    if not proof and type(parts[0]).__name__ not in (entry.name for entry in ESTIMATORS.values()):
        return Form("none", manuals.NO_FILE, [withheld])
    try:
        notes += _write_onnx(folder / ONNX, model, dataset, about)
    except Exception as error:  # Converters' errors share no other base.
        (folder / ONNX).unlink(missing_ok=True)
        notes.append(f"The estimator could not be converted to ONNX ({_cause(error, folder)}).")
        return (
            _write_pickle(folder / PICKLE, model, notes) if proof else Form("none", manuals.NO_FILE, [*notes, withheld])
        )
    table_manual = manuals.ENCODED if model.fitted.columns is None else manuals.PIPELINE
    return Form("onnx", manuals.IMAGES if model.encoder is None else table_manual, notes)


def _write_onnx(path: Path, model: SharedModel, dataset: Dataset, about: Mapping[str, str]) -> list[str]:
    from jaxcpi.export.onnx_estimator import estimator_graph
    from jaxcpi.study.fitting import quietly

    fitted, encoder, table = model.fitted, model.encoder, dataset.table
    assert fitted is not None
    with quietly():
        graph, flow = estimator_graph(fitted, encoder, {} if table is None else own_names(table), model.input_shape)
    path.write_bytes(graph.serialized(flow, len(model.classes), about))

    rows = np.random.default_rng(0).permutation(len(dataset.y))[:_CHECKED_ROWS]
    if table is None or encoder is None or dataset.rows is None:
        found, x = OnnxModel(path).run_matrix(dataset.x[rows]), dataset.x[rows].reshape(len(rows), -1)
    else:
        rows = dataset.rows[rows]
        found = OnnxModel(path).probabilities(table, rows)
        x = encoder.transform(table, rows) if fitted.columns is None else own_frame(table).iloc[rows][fitted.columns]
    differing = int((np.abs(found - fitted.answers(x)).max(axis=1) > _TOLERANCE).sum())
    finding = f"differs from the estimator on {differing:,} of {len(rows):,} rows"
    if differing > _MOST_DIFFERING * len(rows):
        raise ValueError(f"the converted model {finding}")
    return [f"model.onnx {finding}, probably because ONNX rounds to float32."] * bool(differing)


def _write_pickle(path: Path, model: SharedModel, notes: list[str]) -> Form:
    import joblib

    assert model.fitted is not None
    estimator = model.fitted.for_user(model.encoder)
    try:
        joblib.dump(estimator, path)
    except Exception as error:  # Anything that an object's own __reduce__ raises.
        path.unlink(missing_ok=True)
        note = f"Nor could it be pickled ({_cause(error, path.parent)}), so share/ holds no model file."
        return Form("none", manuals.NO_FILE, [*notes, note])
    versions = {
        name: getattr(sys.modules.get(name), "__version__", None) for name in map(library_of, parts_of(estimator))
    }
    libraries = ", ".join(f"{name} {version}" for name, version in sorted(versions.items()) if version)
    table, images = ("pandas as pd", 'pd.read_csv("rows.csv")'), ("numpy as np", 'np.load("flat-images.npy") / 255')
    reader, rows = images if model.encoder is None else table
    method = "predict_proba" if hasattr(estimator, "predict_proba") else "predict"
    manual = manuals.PICKLE.format(libraries=libraries, reader=reader, rows=rows, method=method)
    return Form("pickle", manual, [*notes, f"So share/ has {PICKLE}, a pickle for scikit-learn's users."])


def _cause(error: Exception, folder: Path) -> str:
    text = " ".join(str(error).replace(f"{folder}/", "").split())
    return text.partition(". ")[0][:200].rstrip(".") or type(error).__name__
