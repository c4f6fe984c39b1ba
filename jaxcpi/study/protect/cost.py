"""Measuring what protection costs, against the same trainer on all the rows."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.pools import hold_out
from jaxcpi.errors import InputError
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.formats.release import Release
from jaxcpi.progress import Progress
from jaxcpi.study.protect.calibration import Prior, calibrate, counted_classes
from jaxcpi.study.protect.held_out_table import HeldOutTable
from jaxcpi.study.protect.served import served_answers
from jaxcpi.study.protect.shared_model import training_set, unprotected_set
from jaxcpi.study.session.defense_choice import FittedDefense
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.trainers.side_by_side import held_out_answers
from jaxcpi.trainers.trainer import TrainingSet
from jaxcpi.verdict.cost import PairedAnswers, estimate_cost
from jaxcpi.verdict.result import CostEstimate
from jaxcpi.verdict.utility import Truth, truth_of

_SHARE_HELD_OUT = 0.2
_MOST_HELD_OUT = 100_000
_REPEATS, _FEW_REPEATS = 5, 3
_LARGE_TABLE = 60_000
_REVERSED_AUC = 0.4


class Baseline(NamedTuple):
    """A split at the table's own mix, and the unprotected model's answers to the rows that it has not seen."""

    train: np.ndarray
    test: np.ndarray
    answers: np.ndarray


PendingBaselines = Callable[[Progress], list[Baseline]]
"""Waits for them."""


def baselines_of(experiment: Experiment, runtime: Runtime, repeats: int | None = None) -> list[Baseline]:
    with training_baselines(experiment, repeats) as finished:
        return finished(runtime.progress)


@contextmanager
def training_baselines(experiment: Experiment, repeats: int | None = None) -> Iterator[PendingBaselines]:
    """Several splits, since one cannot show how much the cost varies between training runs.

    Workers fit them while the block does other work.
    """
    dataset, stage = experiment.dataset, "Training unprotected models on all the rows"
    share, generator = min(_SHARE_HELD_OUT, _MOST_HELD_OUT / len(dataset.y)), experiment.generator("cost")
    if repeats is None:
        repeats = _FEW_REPEATS if experiment.settings.quick or len(dataset.y) > _LARGE_TABLE else _REPEATS
    splits = [hold_out(generator, dataset.cell, dataset.y, share, dataset.customers) for _ in range(repeats)]
    # Training sets of one size share a network's compiled program.
    size = min(len(train) for train, _ in splits)
    splits = [(train[:size], test) for train, test in splits]
    fits = [(unprotected_set(experiment, train, f"unprotected {n}"), test) for n, (train, test) in enumerate(splits)]

    def finished(progress: Progress) -> list[Baseline]:
        baselines: list[Baseline] = []
        progress(stage, 0, len(splits))
        for (train, test), own in zip(splits, answers, strict=True):
            baselines.append(Baseline(train, test, own))
            progress(stage, len(baselines), len(splits))
        return baselines

    with closing(held_out_answers(experiment.trainer, fits)) as answers:
        yield finished


def cost_on_twins(
    experiment: Experiment, built: FittedDefense, priors: Sequence[Prior], baselines: Sequence[Baseline]
) -> CostEstimate:
    """A twin is made as the shared model is, but without the held-out rows."""
    dataset, trainer, priors = experiment.dataset, experiment.trainer, priors if built.choice.has_proof else ()
    fits = ((training_set(experiment, built, each.train, f"cost {n}"), each.test) for n, each in enumerate(baselines))

    def twin(training: TrainingSet) -> Release:
        return calibrate(trainer, training, trainer.release(training), priors)[0]

    # Writing a model is slow, and one twin is enough to show what its file does to the answers.
    first, rows = next(fits)
    if priors:  # Calibration changes the model itself, so that has to be in this process.
        others = (_answers(twin(training), dataset, test) for training, test in fits)
    else:
        others = held_out_answers(trainer, fits)
    with closing(others):
        answers = [served_answers(twin(first), dataset, rows), *others]
    pairs = [
        _paired(dataset, test, truth_of(dataset, test), before, after)
        for (_, test, before), after in zip(baselines, answers, strict=True)
    ]
    return estimate_cost(pairs, positive_classes(dataset), _input_names(dataset), is_the_share=False)


def cost_on_test(experiment: Experiment, shared: Release, test: HeldOutTable) -> CostEstimate:
    everything, rows = np.arange(len(experiment.dataset.y)), np.arange(len(test.truth.y))
    unprotected = experiment.trainer.release(unprotected_set(experiment, everything, "unprotected"))
    before = _answers(unprotected, test.dataset, rows)
    pair = _paired(test.dataset, rows, test.truth, before, served_answers(shared, test.dataset, rows))
    cost = estimate_cost([pair], positive_classes(experiment.dataset), _input_names(test.dataset), is_the_share=True)
    if cost.unprotected.auc is not None and cost.unprotected.auc < _REVERSED_AUC:
        raise InputError(
            f"--test: even the unprotected model has an AUC of {cost.unprotected.auc:.2f} there, so no cost can be "
            "measured. The label's values are probably coded the other way round."
        )
    return cost


def positive_classes(dataset: Dataset) -> np.ndarray:
    """The classes that a secret counts. Without such a secret, the rarest one."""
    for group in dataset.groups:
        if group.column == dataset.label and group.within is None and (names := counted_classes(dataset, group)):
            return np.isin(dataset.classes, names)
    sizes = np.bincount(dataset.y, minlength=dataset.outputs)[: dataset.outputs]
    return np.arange(dataset.outputs) == dataset.outputs - 1 - sizes[::-1].argmin()


def _answers(release: Release, dataset: Dataset, rows: np.ndarray) -> np.ndarray:
    return release.answers(release.inputs_at(dataset, rows))


def _paired(dataset: Dataset, rows: np.ndarray, truth: Truth, before: np.ndarray, after: np.ndarray) -> PairedAnswers:
    if dataset.encoder is None:
        return PairedAnswers(truth, before, after, np.zeros((len(rows), 0)))
    groups = [truth.groups.get(name, np.zeros(len(rows), bool)) for name in _ranges(dataset)]
    return PairedAnswers(truth, before, after, np.column_stack([dataset.x[rows], *groups]))


def _ranges(dataset: Dataset) -> list[str]:
    """Secrets such as ``age<30``. Each is a risk factor that no single input stands for."""
    kinds = {} if dataset.encoder is None else dataset.encoder.kinds
    return [
        group.sides[0]
        for group in dataset.groups
        if group.band.unit is None
        and group.within is None
        and kinds.get(str(group.column)) == "number"
        and ("<" in group.secret or ">" in group.secret)
    ]


def _input_names(dataset: Dataset) -> list[str]:
    return [] if dataset.encoder is None else [*dataset.encoder.input_names, *_ranges(dataset)]
