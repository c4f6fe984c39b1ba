"""Several whole models at once, for trainers that can. Workers import this module, so it needs no JAX."""

from collections.abc import Generator, Iterable, Sequence
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from jaxcpi.trainers.fitting import Fitter, ReadRequest, RowRoles, fit_and_read

if TYPE_CHECKING:
    from jaxcpi.trainers.trainer import FleetRequest, Releases, Trainer, TrainingSet

HeldOutFit = tuple["TrainingSet", np.ndarray]
"""A training set, and the rows of its data set that the model is to answer."""


@runtime_checkable
class ParallelTrainer(Protocol):
    def fleets_in_turn(self, requests: Sequence["FleetRequest"]) -> Generator["Releases", None, None]:
        """The same as ``fleet`` for each, but without a pause between them."""

    def held_out_answers(self, fits: Iterable[HeldOutFit]) -> Generator[np.ndarray, None, None]:
        """The same as ``answers_in_turn``, but faster."""

    def warm_up(self) -> None:
        """Start the workers, without waiting for them."""


def warm_up(trainer: "Trainer") -> None:
    """Call this when many fits are to come, and this process has other work to do first."""
    if isinstance(trainer, ParallelTrainer):
        trainer.warm_up()


def fleets_in_turn(trainer: "Trainer", requests: Sequence["FleetRequest"]) -> Generator["Releases", None, None]:
    if isinstance(trainer, ParallelTrainer):
        return trainer.fleets_in_turn(requests)
    return (trainer.fleet(request) for request in requests)


def held_out_answers(trainer: "Trainer", fits: Iterable[HeldOutFit]) -> Generator[np.ndarray, None, None]:
    """For each fit, the answers of the model that ``trainer.release`` would make.

    Workers may start at once. Close the generator if it is not read to its end.
    """
    return trainer.held_out_answers(fits) if isinstance(trainer, ParallelTrainer) else answers_in_turn(trainer, fits)


def answers_in_turn(trainer: "Trainer", fits: Iterable[HeldOutFit]) -> Generator[np.ndarray, None, None]:
    for training_set, rows in fits:
        release = trainer.release(training_set)
        yield release.answers(release.inputs_at(training_set.dataset, rows))


def fit_and_answer(fitter: Fitter, x: Any, labels: np.ndarray, seed: int, roles: RowRoles, asked: Any) -> np.ndarray:
    """A worker's task."""
    answers, _ = fit_and_read(fitter, ReadRequest(asked, None), x, [(np.arange(len(labels)), labels, seed, roles)])
    return answers[0]  # type: ignore[no-any-return]
