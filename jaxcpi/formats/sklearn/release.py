"""A fitted estimator's files: its library's own if it has one, and ONNX if that is faithful, or else a pickle."""

import sys
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.formats import usage
from jaxcpi.formats.columns import Columns
from jaxcpi.formats.input_code import input_code
from jaxcpi.formats.native import NativeModel, answers_by, library_for
from jaxcpi.formats.objects.pickling import pickled, unpickled
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.objects.walk import StoredContents
from jaxcpi.formats.registry import native_format
from jaxcpi.formats.release import ONNX, PICKLE, Form, HandOver, Release
from jaxcpi.formats.sklearn.fitted import answers_of, blamed, places_of, quietly
from jaxcpi.formats.sklearn.shifted import ShiftedModel
from jaxcpi.formats.steps import unwrapped, with_encoding
from jaxcpi.tables.spelling import listing

_CHECKED_ROWS = 2000
_TOLERANCE = 1e-4
# ONNX's trees compare in float32, so a value on a threshold can take the other branch.
_MOST_DIFFERING = 0.005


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
    rows_removed: tuple[str, ...] = ()
    rows_held: tuple[str, ...] = ()
    """The parts of the fitted object that held training rows and were emptied, and those that prediction needs."""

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
        inputs, inner = self.inputs_at(dataset, rows), unwrapped(self.fitted)
        library, native = library_for(inner), native_format(inner)
        with quietly():
            if library and native and native.retraining and (path := folder / native.retraining.file_name).exists():
                if isinstance(self.fitted, NativeModel):  # By the very code that ran the old file.
                    answers = answers_by(library, library.load(path), inputs, len(self.values))
                    return answers[:, np.argsort(places_of(self.fitted, self.values))] if self.classes else answers
                loaded = library.reloaded(inner, path)
                if inner is not self.fitted:
                    loaded, inner = copy(self.fitted), loaded
                    loaded.estimator_ = inner
                return answers_of(loaded, inputs, self.values)
            if not (folder / PICKLE).exists():
                return None
            with blamed("could not be loaded from its pickle"):
                loaded = unpickled((folder / PICKLE).read_bytes())
            return answers_of(loaded if self.estimator is self.fitted else loaded[-1], inputs, self.values)

    def write(self, hand_over: HandOver) -> Form:
        if hand_over.doubt is not None:
            return Form("none", usage.NO_FILE, (f"share/ holds no model file, because {hand_over.doubt}.",))
        if (native := _write_native(self, hand_over)) and hand_over.served_only:
            return Form("none", native)
        form = self._write_portable(hand_over, [])
        form = form._replace(manual=form.manual + native)
        held = [*self.rows_held, *(place.words for place in self.stored.rows)]
        if held and form.name != "none":
            note = (
                f"This model stores training rows, in {held[0]}, and cannot predict without them. Whoever gets share/ "
                "can read them. Hand it over only to someone who may see the table, or choose another kind of model."
            )
            return form._replace(manual=usage.HOLDS_ROWS + form.manual, notes=(note, *form.notes), holds_rows=True)
        if self.rows_removed:
            note = (
                f"The fitted model held training rows, in {listing(self.rows_removed, 3)}. They were removed, and its "
                "answers are unchanged."
            )
            return form._replace(notes=(note, *form.notes))
        return form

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


def _write_native(release: EstimatorRelease, hand_over: HandOver) -> str:
    """A boosting library's own file, if the model is just that and takes the owner's columns. Returns its manual."""
    model, columns = unwrapped(release.fitted), release.columns
    if columns is None or (native := native_format(model)) is None or (retraining := native.retraining) is None:
        return ""
    retraining.write(model, path := hand_over.folder / retraining.file_name)
    about = usage.AS_BEFORE if columns.layout else usage.AS_LISTED
    code = retraining.usage if release.classes else retraining.regression_usage or retraining.usage
    if columns.offset is not None and (signature := retraining.read_settings(path).signature):
        about += usage.WITH_OFFSET
        code = f"{retraining.offset_usage}\nanswers = {usage.INVERSE_LINKS[signature.link]}"
    if release.classes:
        order = [release.classes[place] for place in places_of(release.fitted, release.values)]
        code += f"\n# The model's classes, in its order: {order!r}. A single column is the probability of the second."
    inputs = input_code(columns, release.inputs_at(hand_over.dataset, np.arange(1)))
    return usage.NATIVE.format(file=path.name, title=native.title, about=about, inputs=inputs, code=code)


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
    return [f"model.onnx {finding}, probably because ONNX rounds to float32."] if differing else []


def _write_pickle(path: Path, release: EstimatorRelease, notes: list[str]) -> Form:
    estimator = release.estimator
    try:
        written = pickled(estimator)
        path.write_bytes(written.data)
    except Exception as error:  # Anything that an object's own __reduce__ raises.
        path.unlink(missing_ok=True)
        note = f"Nor could it be pickled ({_cause(error, path.parent)}), so share/ holds no model file."
        return Form("none", usage.NO_FILE, (*notes, note))
    versions = {name: getattr(sys.modules.get(name), "__version__", None) for name in sorted(written.packages)}
    needs = [
        f"{name} {version}" for name, version in versions.items() if version and name not in sys.stdlib_module_names
    ]
    if written.has_code:
        needs.insert(0, f"Python {sys.version_info.major}.{sys.version_info.minor}")
        notes.append(
            f"{PICKLE} holds the compiled code of the model's classes, so it loads without their source files."
        )
    if written.missing:
        needs.append(f"the sender's {' and '.join(sorted(written.missing))}")
        notes.append(
            f"The model's code imports {listing(sorted(written.missing))} inside a function, so a buyer would need "
            "that file. Import it at the top of your file instead."
        )
    libraries = ", ".join(needs) or "Python"
    table, images = ("pandas as pd", 'pd.read_csv("rows.csv")'), ("numpy as np", 'np.load("flat-images.npy") / 255')
    reader, rows = images if release.encoder is None else table
    method = "predict_proba" if hasattr(estimator, "predict_proba") else "predict"
    manual = usage.PICKLE.format(libraries=libraries, reader=reader, rows=rows, method=method)
    return Form("pickle", manual, (*notes, f"So share/ has {PICKLE}, a pickle for scikit-learn's users."))


def _cause(error: Exception, folder: Path) -> str:
    text = " ".join(str(error).replace(f"{folder}/", "").split())
    return text.partition(". ")[0][:200].rstrip(".") or type(error).__name__
