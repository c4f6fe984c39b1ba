"""A fitted estimator's file: ONNX if it converts faithfully, else a pickle, and none if it could carry the rate."""

import os
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.formats import manuals
from jaxcpi.formats.fitted import answers_of, library_of, parts_of, quietly
from jaxcpi.formats.release import Form, HandOver, Release
from jaxcpi.formats.share import ONNX, PICKLE
from jaxcpi.formats.steps import NumberedClasses, with_encoding
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.own import own_frame, own_names
from jaxcpi.tables.read import read_table
from jaxcpi.tables.spelling import listing

_CHECKED_ROWS = 2000
_TOLERANCE = 1e-4
# ONNX's trees compare in float32, so a value on a threshold can take the other branch.
_MOST_DIFFERING = 0.005
_KEPT_ROWS = ("_fit_X", "support_vectors_", "X_train_", "X_")


@dataclass(frozen=True, kw_only=True, eq=False)
class EstimatorRelease(Release):
    fitted: Any
    values: np.ndarray
    """The data set's classes, as the estimator knows them."""
    columns: list[Any] | None
    """The raw columns that it takes, or None if it takes the encoder's matrix."""
    named: bool
    """Whether it is one of the estimators that jaxcpi knows by name."""

    @cached_property
    def estimator(self) -> Any:
        """Images it takes flattened."""
        bare = self.columns is not None or self.encoder is None
        return self.fitted if bare or self.encoder is None else with_encoding(self.fitted, self.encoder)

    @property
    def card(self) -> dict[str, Any]:
        return {"model": _name(self.fitted)}

    def answers(self, inputs: Any) -> np.ndarray:
        with quietly():
            return answers_of(self.fitted, inputs, self.values)

    def transform(self, data: Any) -> Any:
        if self.columns is None or (encoder := self.encoder) is None:
            return (x := super().transform(data)).reshape(len(x), -1)
        if not isinstance(data, pd.DataFrame):
            reading = ReadOptions(kinds=encoder.kinds, missing=encoder.missing, not_missing=encoder.not_missing)
            data = own_frame(read_table(data, reading if isinstance(data, str | os.PathLike) else None))
        if absent := [str(name) for name in self.columns if name not in data]:
            raise InputError(f"The model needs the column(s) {listing(absent)}, which the data does not have.")
        return data[self.columns]

    def inputs_at(self, dataset: Dataset, rows: np.ndarray) -> Any:
        if self.columns is None or dataset.table is None or dataset.rows is None:
            return super().inputs_at(dataset, rows).reshape(len(rows), -1)
        return own_frame(dataset.table).iloc[dataset.rows[rows]][self.columns]

    def write(self, hand_over: HandOver) -> Form:
        """The audit saw only answers. So without a proof, a file may hold weights and thresholds, and no statistics."""
        folder, notes = hand_over.folder, []
        parts = parts_of(getattr(self.fitted, "estimator_", None) or self.fitted)
        if any(hasattr(part, name) for part in parts for name in _KEPT_ROWS):
            notes.append("This kind of model stores training rows, and its file would show them to whoever has it.")
        withheld = (
            "share/ holds no model file: without equalize, what this estimator stores, such as a scaler's means, "
            "could give the share away."
        )
        if not hand_over.proof and not self.named:
            return Form("none", manuals.NO_FILE, (withheld,))
        try:
            notes += _write_onnx(self, hand_over)
        except Exception as error:  # Converters' errors share no other base.
            (folder / ONNX).unlink(missing_ok=True)
            notes.append(f"The estimator could not be converted to ONNX ({_cause(error, folder)}).")
            if not hand_over.proof:
                return Form("none", manuals.NO_FILE, (*notes, withheld))
            return _write_pickle(folder / PICKLE, self, notes)
        table_manual = manuals.ENCODED if self.columns is None else manuals.PIPELINE
        return Form("onnx", manuals.IMAGES if self.encoder is None else table_manual, tuple(notes))


def _name(estimator: Any) -> str:
    if hasattr(estimator, "steps"):
        return " + ".join(_name(step) for _, step in estimator.steps if hasattr(step, "fit"))
    return _name(estimator.estimator) if isinstance(estimator, NumberedClasses) else type(estimator).__name__


def _write_onnx(release: EstimatorRelease, hand_over: HandOver) -> list[str]:
    from jaxcpi.formats.onnx.estimator import estimator_graph
    from jaxcpi.formats.onnx.model import OnnxModel

    path, dataset = hand_over.folder / ONNX, hand_over.dataset
    with quietly():
        graph, flow = estimator_graph(release, {} if dataset.table is None else own_names(dataset.table))
    path.write_bytes(graph.serialized(flow, len(release.classes), hand_over.about))
    rows = np.random.default_rng(0).permutation(len(dataset.y))[:_CHECKED_ROWS]
    if dataset.table is None or dataset.rows is None:
        found = OnnxModel(path).run_matrix(dataset.x[rows])
    else:
        found = OnnxModel(path).probabilities(dataset.table, dataset.rows[rows])
    gaps = np.abs(found - release.answers(release.inputs_at(dataset, rows))).max(axis=1)
    differing = int((gaps > _TOLERANCE).sum())
    finding = f"differs from the estimator on {differing:,} of {len(rows):,} rows"
    if differing > _MOST_DIFFERING * len(rows):
        raise ValueError(f"the converted model {finding}")
    return [f"model.onnx {finding}, probably because ONNX rounds to float32."] * bool(differing)


def _write_pickle(path: Path, release: EstimatorRelease, notes: list[str]) -> Form:
    import joblib

    estimator = release.estimator
    try:
        joblib.dump(estimator, path)
    except Exception as error:  # Anything that an object's own __reduce__ raises.
        path.unlink(missing_ok=True)
        note = f"Nor could it be pickled ({_cause(error, path.parent)}), so share/ holds no model file."
        return Form("none", manuals.NO_FILE, (*notes, note))
    versions = {
        name: getattr(sys.modules.get(name), "__version__", None) for name in map(library_of, parts_of(estimator))
    }
    libraries = ", ".join(f"{name} {version}" for name, version in sorted(versions.items()) if version)
    table, images = ("pandas as pd", 'pd.read_csv("rows.csv")'), ("numpy as np", 'np.load("flat-images.npy") / 255')
    reader, rows = images if release.encoder is None else table
    method = "predict_proba" if hasattr(estimator, "predict_proba") else "predict"
    manual = manuals.PICKLE.format(libraries=libraries, reader=reader, rows=rows, method=method)
    return Form("pickle", manual, (*notes, f"So share/ has {PICKLE}, a pickle for scikit-learn's users."))


def _cause(error: Exception, folder: Path) -> str:
    text = " ".join(str(error).replace(f"{folder}/", "").split())
    return text.partition(". ")[0][:200].rstrip(".") or type(error).__name__
