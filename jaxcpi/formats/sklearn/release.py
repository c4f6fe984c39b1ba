"""A fitted estimator's file: ONNX if it converts faithfully, and else a pickle."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.formats import usage
from jaxcpi.formats.columns import Columns
from jaxcpi.formats.native import answers_by, library_for
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.objects.walk import StoredContents
from jaxcpi.formats.registry import native_format
from jaxcpi.formats.release import ONNX, PICKLE, Form, HandOver, Release
from jaxcpi.formats.sklearn.shifted import ShiftedModel
from jaxcpi.formats.sklearn.fitted import answers_of, library_of, parts_of, places_of, quietly
from jaxcpi.formats.steps import unwrapped, with_encoding

_CHECKED_ROWS = 2000
_TOLERANCE = 1e-4
# ONNX's trees compare in float32, so a value on a threshold can take the other branch.
_MOST_DIFFERING = 0.005
_SAME_SIGNATURE = """
Its input names, categories, order of classes and objective are those of the old file, and count as public.
"""
_WITH_OFFSET = """
It was trained with an offset, which the file does not hold. Add each row's offset to the raw score, or pass it as the
base margin, before the link function is inverted.
"""


@dataclass(frozen=True, kw_only=True, eq=False)
class EstimatorRelease(Release):
    fitted: Any
    values: np.ndarray
    """The data set's classes, as the estimator knows them. A regression has none."""
    columns: Columns | None
    """None if it takes the encoder's matrix."""
    bare: bool
    """Whether it takes the owner's frames by itself."""
    stored: StoredContents

    @cached_property
    def estimator(self) -> Any:
        """Images it takes flattened."""
        if self.bare or self.encoder is None:
            return self.fitted
        return with_encoding(self.fitted, self.encoder, self.columns)

    @property
    def card(self) -> dict[str, Any]:
        return {"model": _name(self.fitted)}

    @property
    def numbers(self) -> Mapping[Place, float]:
        return self.stored.numbers

    def answers(self, inputs: Any) -> np.ndarray:
        with quietly():
            return answers_of(self.fitted, inputs, self.values)

    def transform(self, data: Any) -> Any:
        if self.columns is None or self.encoder is None:
            return (x := super().transform(data)).reshape(len(x), -1)
        return self.columns.of_data(data, self.encoder)

    def inputs_at(self, dataset: Dataset, rows: np.ndarray) -> Any:
        if self.columns is None or dataset.table is None or dataset.rows is None:
            return super().inputs_at(dataset, rows).reshape(len(rows), -1)
        return self.columns.of_table(dataset.table, dataset.rows[rows])

    def answers_from(self, folder: Path, dataset: Dataset, rows: np.ndarray) -> np.ndarray | None:
        """The answers of the library's own file or the pickle that ``write`` left in ``folder``, if there is one."""
        inputs, native = self.inputs_at(dataset, rows), native_format(unwrapped(self.fitted))
        library, retraining = library_for(unwrapped(self.fitted)), native and native.retraining
        with quietly():
            if library and retraining and (path := folder / retraining.file_name).exists():
                answers = answers_by(library, library.load(path), inputs, len(self.values))
                # The model may have its classes in another order, and may lack some.
                return (
                    answers @ np.eye(len(self.values))[places_of(self.fitted, self.values)] if self.classes else answers
                )
            if not (folder / PICKLE).exists():
                return None
            loaded = _read_pickle(folder / PICKLE)
            return answers_of(loaded if self.estimator is self.fitted else loaded[-1], inputs, self.values)

    def write(self, hand_over: HandOver) -> Form:
        folder, notes = hand_over.folder, []
        if hand_over.doubt is not None:
            return Form("none", usage.NO_FILE, (f"share/ holds no model file, because {hand_over.doubt}.",))
        if self.stored.rows:
            notes.append(
                f"This model stores training rows, in {self.stored.rows[0].words}, "
                "and its file shows them to whoever has it."
            )
        native = _write_native(self, folder)
        form = self._write_portable(hand_over, notes)
        return form._replace(manual=form.manual + native)

    def _write_portable(self, hand_over: HandOver, notes: list[str]) -> Form:
        folder = hand_over.folder
        try:
            notes += _write_onnx(self, hand_over)
        except Exception as error:  # Converters' errors share no other base.
            (folder / ONNX).unlink(missing_ok=True)
            notes.append(f"The estimator could not be converted to ONNX ({_cause(error, folder)}).")
            return _write_pickle(folder / PICKLE, self, notes)
        table_manual = usage.PIPELINE if self.bare else usage.ENCODED
        return Form("onnx", usage.IMAGES if self.encoder is None else table_manual, tuple(notes))


def _name(estimator: Any) -> str:
    if isinstance(estimator, ShiftedModel):
        return _name(estimator.model)
    if hasattr(estimator, "steps"):
        return " + ".join(_name(step) for _, step in estimator.steps if hasattr(step, "fit"))
    return type(estimator).__name__ if unwrapped(estimator) is estimator else _name(unwrapped(estimator))


def _write_native(release: EstimatorRelease, folder: Path) -> str:
    """A boosting library's own file, if the model is just that and takes the owner's columns. Returns its manual."""
    model = unwrapped(release.fitted)
    if release.columns is None or (native := native_format(model)) is None or native.retraining is None:
        return ""
    native.retraining.write(model, folder / native.retraining.file_name)
    manual = usage.native(native.title, native.retraining, bool(release.columns.layout))
    if release.columns.layout:
        manual += _SAME_SIGNATURE
    return manual if release.columns.offset is None else manual + _WITH_OFFSET


def _write_onnx(release: EstimatorRelease, hand_over: HandOver) -> list[str]:
    from jaxcpi.formats.onnx.convert import estimator_graph
    from jaxcpi.formats.onnx.model import OnnxModel

    path, dataset = hand_over.folder / ONNX, hand_over.dataset
    if "offset" in dataset.roles:
        raise ValueError("an offset cannot be one of its inputs")
    with quietly():
        graph, flow = estimator_graph(release, release.inputs_at(dataset, np.arange(2)))
    path.write_bytes(graph.finished(flow, release.classes, hand_over.about))
    rows = np.random.default_rng(0).permutation(len(dataset.y))[:_CHECKED_ROWS]
    model = OnnxModel(path) if release.classes else OnnxModel(path, regression=True)
    if dataset.table is None or dataset.rows is None:
        found = model.run_matrix(dataset.x[rows])
    else:
        found = (model.probabilities if release.classes else model.predictions)(dataset.table, dataset.rows[rows])
    gaps = np.abs(found - release.answers(release.inputs_at(dataset, rows))).max(axis=1)
    differing = int((gaps > _TOLERANCE * max(np.abs(found).mean(), 1)).sum())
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
        return Form("none", usage.NO_FILE, (*notes, note))
    versions = {
        name: getattr(sys.modules.get(name), "__version__", None) for name in map(library_of, parts_of(estimator))
    }
    libraries = ", ".join(f"{name} {version}" for name, version in sorted(versions.items()) if version)
    table, images = ("pandas as pd", 'pd.read_csv("rows.csv")'), ("numpy as np", 'np.load("flat-images.npy") / 255')
    reader, rows = images if release.encoder is None else table
    method = "predict_proba" if hasattr(estimator, "predict_proba") else "predict"
    manual = usage.PICKLE.format(libraries=libraries, reader=reader, rows=rows, method=method)
    return Form("pickle", manual, (*notes, f"So share/ has {PICKLE}, a pickle for scikit-learn's users."))


def _read_pickle(path: Path) -> Any:
    import joblib

    return joblib.load(path)


def _cause(error: Exception, folder: Path) -> str:
    text = " ".join(str(error).replace(f"{folder}/", "").split())
    return text.partition(". ")[0][:200].rstrip(".") or type(error).__name__
