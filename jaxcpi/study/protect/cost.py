"""What protection costs, against the same trainer on all the rows. It is measured on fits of its own."""

from typing import NamedTuple

import numpy as np

from jaxcpi.data.pools import hold_out
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.formats.release import Release
from jaxcpi.study.protect.shared_model import train_through, train_unprotected
from jaxcpi.study.session.defense_choice import FittedDefense
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.verdict.result import CostEstimate
from jaxcpi.verdict.utility import measure_cost, measure_utility

_SHARE_HELD_OUT = 0.2
_MOST_HELD_OUT = 100_000


class Baseline(NamedTuple):
    """A split at the table's own mix, and the unprotected model's answers to the rows that it has not seen."""

    train: np.ndarray
    test: np.ndarray
    answers: np.ndarray


def baseline_of(experiment: Experiment, runtime: Runtime) -> Baseline:
    dataset, stage = experiment.dataset, "Training an unprotected model on all the rows"
    share = min(_SHARE_HELD_OUT, _MOST_HELD_OUT / len(dataset.y))
    train, test = hold_out(experiment.generator("cost"), dataset.cell, dataset.y, share)
    runtime.progress(stage, 0, 1)
    answers = _answers(train_unprotected(experiment, train), experiment, test)
    runtime.progress(stage, 1, 1)
    return Baseline(train, test, answers)


def estimate_cost(experiment: Experiment, built: FittedDefense, baseline: Baseline) -> CostEstimate:
    (train, test, before), dataset = baseline, experiment.dataset
    after = _answers(train_through(experiment, built, train, "cost")[0], experiment, test)
    utility, unprotected = (measure_utility(answers[None], dataset, test) for answers in (after, before))
    return CostEstimate(utility=utility, unprotected=unprotected, cost=measure_cost(before, after, dataset, test))


def _answers(release: Release, experiment: Experiment, rows: np.ndarray) -> np.ndarray:
    return release.answers(release.inputs_at(experiment.dataset, rows))
