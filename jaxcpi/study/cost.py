"""What protection costs, against the same trainer on all the rows. It is measured on fits of its own."""

from typing import NamedTuple

import numpy as np

from jaxcpi.data.pools import hold_out
from jaxcpi.formats.release import Release
from jaxcpi.study.choice import Built
from jaxcpi.study.setup import Setup
from jaxcpi.study.shared_model import train_through, train_unprotected
from jaxcpi.verdict.result import Price
from jaxcpi.verdict.utility import measure_cost, measure_utility

_SHARE_HELD_OUT = 0.2
_MOST_HELD_OUT = 100_000


class Yardstick(NamedTuple):
    """A split at the table's own mix, and the unprotected model's answers to the rows that it has not seen."""

    train: np.ndarray
    test: np.ndarray
    answers: np.ndarray


def yardstick_of(setup: Setup) -> Yardstick:
    dataset, stage = setup.dataset, "Training an unprotected model on all the rows"
    share = min(_SHARE_HELD_OUT, _MOST_HELD_OUT / len(dataset.y))
    train, test = hold_out(setup.generator("cost"), dataset.cell, dataset.y, share)
    setup.progress(stage, 0, 1)
    answers = _answers(train_unprotected(setup, train), setup, test)
    setup.progress(stage, 1, 1)
    return Yardstick(train, test, answers)


def price_of(setup: Setup, built: Built, yardstick: Yardstick) -> Price:
    (train, test, before), dataset = yardstick, setup.dataset
    after = _answers(train_through(setup, built, train, "cost")[0], setup, test)
    utility, unprotected = (measure_utility(answers[None], dataset, test) for answers in (after, before))
    return Price(utility=utility, unprotected=unprotected, cost=measure_cost(before, after, dataset, test))


def _answers(release: Release, setup: Setup, rows: np.ndarray) -> np.ndarray:
    return release.answers(release.inputs_at(setup.dataset, rows))
