"""A model's file as a trainer: new models get its settings and its signature, and are fitted on other rows."""

import hashlib
import os
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from jaxcpi.data.dataset import Dataset, table_dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.images import holds_arrays
from jaxcpi.errors import InputError
from jaxcpi.formats.categories import category_codes
from jaxcpi.formats.columns import Columns, Feature
from jaxcpi.formats.damage import contents
from jaxcpi.formats.forest.boosters import refusing_load_errors
from jaxcpi.formats.format import Retraining, TrainingSpec
from jaxcpi.formats.registry import FORMATS, kind_of
from jaxcpi.formats.sklearn.fitted import settings_of
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.read import read_table
from jaxcpi.tables.spelling import listing, quoted
from jaxcpi.tables.table import Table
from jaxcpi.trainers.category_order import signature_violations
from jaxcpi.trainers.class_settings import SettingsReview, label_is_secret, source_of, weighs_classes
from jaxcpi.trainers.estimator import check_one_output, trainer_of
from jaxcpi.trainers.host import HostTrainer
from jaxcpi.trainers.input_forms import InputForm, class_values
from jaxcpi.trainers.layout import find_inputs, with_categories, with_hashed_spellings
from jaxcpi.trainers.old_model import OldModel, looks_balanced, settled
from jaxcpi.trainers.registry import Training
from jaxcpi.trainers.template import EstimatorTemplate, template_of


@dataclass(frozen=True)
class ModelFile:
    path: str
    held: TrainingSpec
    digest: str
    """Of the file's bytes. A job is tied to these, wherever the file lies."""
    retraining: Retraining

    def load_dataset(self, data: Any, question: Question, reading: ReadOptions | None) -> Dataset:
        """The file decides the task, and which columns are inputs."""
        if holds_arrays(data):
            raise InputError(f"{self.path} takes a table, and the data holds images.")
        table = read_table(data, reading)
        label = table.column(str(question.label))
        for name in map(table.column, question.role_columns):
            if {name, name.replace(" ", "_")} & set(self.held.names or ()):
                raise InputError(
                    f"{self.path} takes {quoted(name)} as an input, and a column of weights, offsets or customers is "
                    "none. If it is both, copy it to a new column, and give that one the role."
                )
        dropped = {label, *map(table.column, (*question.drop, *question.role_columns))}
        inputs = frozenset(each.column for each in self.layout_in(table, dropped))
        fractions = self.held.regressor_class is not None and table.is_quantity(label)
        task = question.task or ("regression" if self.held.regression or fractions else "classification")
        return table_dataset(table, replace(question, inputs=inputs, task=task))

    def layout_in(self, table: Table, dropped: set[str] | frozenset[str]) -> tuple[Feature, ...]:
        return find_inputs(self.path, self.held, table, [name for name in table.kinds if name not in dropped])


def model_file(path: str | os.PathLike[str]) -> ModelFile:
    kind = kind_of(path)
    if kind not in FORMATS or (retraining := FORMATS[kind].retraining) is None:
        raise InputError(
            f"{path} is of the kind {kind}, which does not tell how to train the model again. "
            "Describe its training with --estimator, --hidden or --train."
        )
    digest = hashlib.sha256(contents(path)).hexdigest()[:32]
    return ModelFile(str(path), retraining.read_settings(path), digest, retraining)


def make(dataset: Dataset, training: Training) -> HostTrainer:
    file: ModelFile = training.model
    assert dataset.table is not None
    table, spec, name = dataset.table, _spec_for(file, dataset), os.path.basename(file.path)
    layout = with_categories(file.path, spec, table, file.layout_in(table, dataset.dropped))
    columns = Columns(
        names={each.column: each.column for each in layout},
        parsed=True,
        hashed=spec.hashes_categories,
        whole=tuple(each.name for each in layout if any(group.column == each.column for group in dataset.groups)),
        layout=layout,
        unnamed=spec.names is None,
        offset=dataset.roles.get("offset"),
    )
    if file.retraining.library is None or spec.signature is None:
        if dataset.offsets is not None:
            raise InputError(f"A model like {file.path} cannot be trained with --offset.")
        old, template = None, template_of(spec.estimator(), dataset, class_values(dataset))
    else:
        old = _old_model(file, spec, columns, dataset)
        template, columns = _template_like(old, spec, dataset), old.columns
    notes = [
        f"{name} does not hold {spec.lacking}. To set any, give estimator= in Python.",
        _public_note(spec, template),
    ]
    if spec.patience is not None:
        unit = "rows" if dataset.customers is None else "customers"
        notes.append(
            f"Its number of trees came from early stopping, so every model stops on a fifth of its own {unit}."
        )
    template = replace(
        template,
        notes=(*notes, *spec.notes, *_new_categories(name, columns, dataset), *template.notes),
        violations=(
            *template.violations,
            *signature_violations(name, columns.layout, old.order if old else (), dataset),
        ),
    )
    trainer = trainer_of(dataset, training, template, [InputForm(columns)])
    shown = f"{type(template.estimator).__name__}, as in {name}"
    return replace(
        trainer,
        release_info=trainer.release_info._replace(replaces=old),
        settings={"model": shown, "estimator": shown, "own": None, "hidden": None, "file": file.path},
    )


def _spec_for(file: ModelFile, dataset: Dataset) -> TrainingSpec:
    """The file's settings, if they suit the label."""
    spec = file.held
    if not dataset.classes and spec.regressor_class is not None and spec.signature is not None:
        signature = spec.signature._replace(classes=0)
        spec = spec._replace(estimator_class=spec.regressor_class, regression=True, signature=signature)
    if spec.regression == bool(dataset.classes):
        raise InputError(
            f"{file.path} is a {'regression' if spec.regression else 'classifier'}, and --task says otherwise."
        )
    if spec.signature is not None and spec.signature.classes != len(dataset.classes):
        raise InputError(
            f"{file.path} tells {spec.signature.classes} classes apart, and {quoted(dataset.label)} has "
            f"{len(dataset.classes)}: {listing(dataset.classes, 5)}. Give the label as the model was trained on it."
        )
    check_one_output(dataset)
    return spec


def _old_model(file: ModelFile, spec: TrainingSpec, columns: Columns, dataset: Dataset) -> OldModel:
    assert dataset.table is not None and spec.signature is not None
    library: Any = import_module(str(file.retraining.library))
    with refusing_load_errors(file.path):
        model = library.load(file.path)
        layout = with_hashed_spellings(file.path, columns.layout, dataset.table, library, model)
    old = OldModel(
        path=file.path,
        retraining=file.retraining,
        spec=file.held,
        model=model,
        signature=spec.signature,
        columns=replace(columns, layout=layout),
    )
    return settled(old, dataset)


def _template_like(old: OldModel, spec: TrainingSpec, dataset: Dataset) -> EstimatorTemplate:
    """The estimator that repeats the old model's training, but for all that came from the label's shares."""
    values, signature, review = class_values(dataset)[list(old.order)], old.signature, SettingsReview()
    template = template_of(spec.estimator(), dataset, values)
    native = {"classes": tuple(values.tolist()), "patience": spec.patience}

    def follows_shares(share: float) -> bool:
        numbers = np.array([1 - share, share]).clip(1e-9)
        return len(values) == 2 and share != 0.5 and source_of(numbers, (1.0,), dataset, values, share) is not None

    if (threshold := signature.threshold) is not None and follows_shares(threshold):
        review.note_rule("The decision threshold")
        native["threshold_at_share"], signature = True, signature._replace(threshold=0.5)
    elif threshold is not None:
        signature = signature._replace(threshold=review.keep("The decision threshold", threshold, dataset, True))
    for name, share in spec.class_shares:
        if label_is_secret(dataset) and share % 0.25 and (follows_shares(share) or follows_shares(1 - share)):
            review.violations.append(
                f"{name} is close to a class's share of the rows, and jaxcpi cannot work it out anew. "
                "Fit the old model with a value that you would publish, such as 0.25, and give that."
            )
    if (
        len(values)
        and _balance_shows(dataset)
        and not weighs_classes(spec.estimator(), values)
        and looks_balanced(old, dataset)
    ):
        native["balanced"] = True
        review.notes.append(
            f"{old.name} answers as if every class had the same total weight, as with class_weight='balanced'. "
            "Each new model gets such weights, worked out from its own rows."
        )
    return replace(
        template,
        native=native | {"signature": signature},
        notes=(*old.notes, *template.notes, *review.notes),
        violations=(*template.violations, *review.violations),
    )


def _balance_shows(dataset: Dataset) -> bool:
    """Balanced weights cannot be seen where the classes are even, so finding them must not narrow the band."""
    even = 1 / len(dataset.classes)
    bands = [group.band for group in dataset.groups if group.column == dataset.label]
    return dataset.weights is None and not any(band.low - 0.05 <= even <= band.high + 0.05 for band in bands)


def _public_note(spec: TrainingSpec, template: EstimatorTemplate) -> str:
    """It lists the numbers that are copied, so that the owner can spot one that they worked out from the table."""
    settings, unlisted = settings_of(template.estimator), {"verbose", "num_class", *(r.name for r in template.rules)}
    numbers = [
        f"{name}={settings[name]}"
        for name, value in spec.settings.items()
        if name in settings and name not in unlisted and type(value) in (int, float)
    ]
    listed = f" ({', '.join(numbers)})" if numbers else ""
    return (
        f"A refitted model keeps the old one's input names, categories, classes, objective and settings{listed}. "
        "They count as public, since no audit can see what is the same in every model."
    )


def _new_categories(name: str, columns: Columns, dataset: Dataset) -> list[str]:
    assert dataset.table is not None
    notes = []
    for each in columns.layout:
        if each.categories and each.numbers is None and each.spelling is None:
            cells = dataset.table.frame[each.column]
            unknown = cells[
                cells.notna() & (category_codes(dataset.table, each.column, slice(None), each.categories) < 0)
            ]
            if len(unknown):
                notes.append(
                    f"{quoted(each.column)} has categories that {name} does not list, and that count as missing "
                    f"values: {listing(list(map(str, unknown.unique())), 5)}."
                )
    return notes
