"""scikit-learn-style estimators and pipelines."""

from dataclasses import replace
from typing import Any

from jaxcpi.data.dataset import Dataset
from jaxcpi.errors import InputError
from jaxcpi.formats.native import library_for
from jaxcpi.formats.registry import RETRAINABLE, titles
from jaxcpi.trainers.host import HostTrainer, host_trainer
from jaxcpi.trainers.input_forms import InputForm, check_encodable, input_forms_for, told_of_categories
from jaxcpi.trainers.registry import Training
from jaxcpi.trainers.template import EstimatorTemplate, template_of


def make(dataset: Dataset, training: Training) -> HostTrainer:
    _check(estimator := training.estimator, bool(dataset.classes))
    template = template_of(estimator, dataset)
    ways = [InputForm(None)] if training.encoded else input_forms_for(template.estimator, dataset)
    if dataset.offsets is not None:
        template, ways = _with_offset(template, ways, dataset)
    trainer = trainer_of(dataset, training, template, ways)
    own = {"model": type(estimator).__name__, "estimator": _text(estimator), "own": "estimator"}
    return replace(trainer, settings=trainer.settings | (own if training.name is None else {}))


def trainer_of(dataset: Dataset, training: Training, template: EstimatorTemplate, ways: list[InputForm]) -> HostTrainer:
    """The estimator gets the first form of the table that it can be fitted on."""
    training, failure = replace(training, known_seed=training.known_seed or template.fixed_seed), None
    for way in ways:
        if way.columns is None and dataset.table is not None:
            check_encodable(template.estimator, dataset, str(failure or "The estimator cannot take columns of text."))
        own = replace(template, estimator=told_of_categories(template.estimator, way, dataset))
        try:
            trainer = host_trainer(dataset, training, own.fit, way)
            break
        except InputError as error:
            if way is ways[-1]:
                raise (error if way.columns is None else failure or error) from error.__cause__
            failure = failure or error
    release_info = trainer.release_info._replace(violations=template.violations, notes=template.notes)
    return replace(trainer, last_fit=own.last_fit, release_info=release_info)


def _with_offset(
    template: EstimatorTemplate, ways: list[InputForm], dataset: Dataset
) -> tuple[EstimatorTemplate, list[InputForm]]:
    """Only the boosting libraries can start from an offset, which then travels as a column of the frame."""
    if library_for(template.estimator) is None:
        raise InputError(
            f"{type(template.estimator).__name__} cannot be trained with --offset. An estimator of "
            f"{titles(RETRAINABLE)} can, outside a pipeline, and so can your own code, with --train."
        )
    check_one_output(dataset)
    framed = [InputForm(replace(way.columns, offset=dataset.roles["offset"])) for way in ways if way.columns]
    return replace(template, native={"classes": tuple(template.values.tolist())}), framed


def check_one_output(dataset: Dataset) -> None:
    if dataset.offsets is not None and len(dataset.classes) > 2:
        raise InputError(f"--offset needs a model with one output, and the label has {len(dataset.classes)} classes.")


def _check(estimator: Any, classes: bool) -> None:
    if isinstance(estimator, type) or not all(hasattr(estimator, method) for method in ("fit", "predict")):
        given = f"the class {estimator.__name__}" if isinstance(estimator, type) else f"a {type(estimator).__name__}"
        raise InputError(f"estimator= takes an object with fit and predict, such as LogisticRegression(), not {given}.")
    last = estimator.steps[-1][1] if hasattr(estimator, "steps") else estimator
    wanted = "classifier" if classes else "regressor"
    if hasattr(last, "__sklearn_tags__") and last.__sklearn_tags__().estimator_type not in (wanted, None):
        way = "For a label that is a quantity, add --task regression" if classes else "The label is a quantity"
        raise InputError(f"{type(last).__name__} is not a {wanted}. {way}.")


def _text(estimator: Any) -> str:
    """scikit-learn's own text names the settings. Any other might hold an address in memory, or data."""
    return " ".join(repr(estimator).split()) if hasattr(estimator, "_repr_html_inner") else type(estimator).__name__
