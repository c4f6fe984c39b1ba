"""A model's file as a trainer: its settings and its inputs, fitted anew."""

import hashlib
import os
import re
from dataclasses import dataclass, replace
from typing import Any

from jaxcpi.data.dataset import Dataset, table_dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.images import holds_arrays
from jaxcpi.errors import InputError
from jaxcpi.formats.columns import Columns, Feature
from jaxcpi.formats.damage import contents
from jaxcpi.formats.format import TrainingSpec
from jaxcpi.formats.registry import FORMATS, kind_of
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_table
from jaxcpi.tables.spelling import find_name, is_yes_no, match, quoted, suggestion, truth, value_key
from jaxcpi.tables.table import Table
from jaxcpi.trainers.estimator import trainer_of
from jaxcpi.trainers.host import HostTrainer
from jaxcpi.trainers.input_forms import InputForm
from jaxcpi.trainers.registry import Training
from jaxcpi.trainers.template import template_of


@dataclass(frozen=True)
class ModelFile:
    path: str
    held: TrainingSpec
    digest: str
    """Of the file's bytes. A job is tied to these, wherever the file lies."""

    def load_dataset(self, data: Any, question: Question, reading: ReadOptions | None) -> Dataset:
        """The file decides the task, and which columns are inputs."""
        if holds_arrays(data):
            raise InputError(f"{self.path} takes a table, and the data holds images.")
        table = read_table(data, reading)
        label = table.column(str(question.label))
        dropped = {label, *map(table.column, (*question.drop, *question.role_columns))}
        offered = replace(table, kinds={name: kind for name, kind in table.kinds.items() if name not in dropped})
        inputs = frozenset(each.column for each in self.layout_in(offered, label))
        task = question.task or ("regression" if self.held.regression else "classification")
        return table_dataset(table, replace(question, inputs=inputs, task=task))

    def layout_in(self, table: Table, label: str) -> tuple[Feature, ...]:
        columns, held = [name for name in table.kinds if name != label], self.held
        if held.names is not None:
            return tuple(self._feature(name, place, table, columns) for place, name in enumerate(held.names))
        if len(columns) != held.inputs:
            columns = [name for name in columns if table.kinds[name] != "ignored"]
        if len(columns) != held.inputs:
            raise InputError(
                f"{self.path} takes {held.inputs:,} inputs that it does not name, and the table has {len(columns):,} "
                "besides the label. Give the table as the model takes it, or leave columns out with --drop."
            )
        return tuple(self._feature(name, place, table, columns) for place, name in enumerate(columns))

    def _feature(self, name: str, place: int, table: Table, columns: list[str]) -> Feature:
        """LightGBM writes a space in a name as _. pandas and scikit-learn call a category's input COLUMN_VALUE."""
        coded, bare = place in self.held.categorical, re.sub(r"^\w+?__", "", name)
        spelled = {column.replace(" ", "_"): column for column in columns}
        column = next(filter(None, (spelled.get(name), find_name(name, columns), spelled.get(bare))), None)
        if column is None:
            for own, each in spelled.items():
                if table.kinds[each] == "category" and (text := bare.replace(" ", "_")).startswith(
                    (f"{own}_", f"{own}=")
                ):
                    values = table.frame[each].cat.categories.tolist()
                    if (at := match([text[len(own) + 1 :]], [value.replace(" ", "_") for value in values])[0]) >= 0:
                        return Feature(name, each, values[at])
            raise InputError(
                f"{self.path} takes the input {quoted(name)}, which is not among the table's columns or their "
                f"categories. {suggestion(name, columns, 'columns')} Give the table as the model takes it."
            )
        kind = table.kinds[column]
        if kind == "category" and not coded and is_yes_no(values := table.frame[column].cat.categories.tolist()):
            return Feature(name, column, next(value for value in values if truth(value_key(value))))
        if kind not in ("number", "category") or (kind == "category" and not coded):
            holds = f"is left out as {table.reasons.get(column)}" if kind == "ignored" else f"holds {kind} values"
            raise InputError(
                f"{self.path} takes {quoted(name)} as a {'category' if coded else 'number'}, but that column {holds}. "
                "Give the table as the model takes it, or say how to read the column with --kind."
            )
        return Feature(name, column, coded=coded and kind == "number")


def model_file(path: str | os.PathLike[str]) -> ModelFile:
    kind = kind_of(path)
    if kind not in FORMATS or (retraining := FORMATS[kind].retraining) is None:
        raise InputError(
            f"{path} is of the kind {kind}, which does not tell how to train the model again. "
            "Describe its training with --estimator, --hidden or --train."
        )
    return ModelFile(str(path), retraining.read_settings(path), hashlib.sha256(contents(path)).hexdigest()[:32])


def make(dataset: Dataset, training: Training) -> HostTrainer:
    file: ModelFile = training.model
    assert dataset.table is not None
    table, held = dataset.table, file.held
    if held.regression == bool(dataset.classes):
        raise InputError(
            f"{file.path} is a {'regression' if held.regression else 'classifier'}, and --task says otherwise."
        )
    kept = {name: kind for name, kind in table.kinds.items() if name not in dataset.dropped}
    layout = file.layout_in(replace(table, kinds=kept), dataset.label)
    columns = Columns(
        names={each.column: each.column for each in layout},
        parsed=True,
        hashed=held.hashes_categories,
        whole=tuple(each.name for each in layout if any(group.column == each.column for group in dataset.groups)),
        layout=layout,
    )
    template = replace(template_of(held.estimator(), dataset), patience=held.patience)
    notes = [f"{os.path.basename(file.path)} does not hold {held.lacking}. To set any, give estimator= in Python."]
    if held.patience is not None:
        notes.append("Its number of trees came from early stopping, so every model stops on a fifth of its own rows.")
    trainer = trainer_of(dataset, training, replace(template, notes=(*notes, *template.notes)), [InputForm(columns)])
    name = f"{type(template.estimator).__name__}, as in {os.path.basename(file.path)}"
    return replace(trainer, settings={"model": name, "estimator": name, "own": None, "hidden": None, "file": file.path})
