"""Whether jaxcpi, without any defense, can train the owner's model again.

If it cannot, something about the training is missing, and the protected model would differ from the old one for
reasons that have nothing to do with protection.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.formats.links import to_link
from jaxcpi.formats.release import Release
from jaxcpi.study.protect.diagnosis import RefitComparison, likely_cause, observed
from jaxcpi.study.protect.shared_model import trial_set
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.trainers.old_model import OldModel, sample_of
from jaxcpi.trainers.side_by_side import held_out_answers

_MOST_ROWS = 400_000
_SCALES = {"identity": "in the label's units", "log": "on the logarithm's scale", "logit": "in log-odds"}


class Agreement(NamedTuple):
    """Of one model's answers with another's, on the link's scale."""

    correlation: float
    slope: float
    mean_gap: float
    """Of the output in which it is largest."""


class Reproduction(NamedTuple):
    agreement: Agreement
    """Of the refit with the old model."""
    between_refits: Agreement
    """Of two refits on different halves of the table, which shows how much models differ by chance."""
    reproduced: bool
    causes: tuple[str, ...]
    """Evidence of a fault in how the table is used. Each names a remedy."""
    warnings: tuple[str, ...]
    refit: Release | None

    def to_dict(self) -> dict[str, Any]:
        """The key ``reproduction`` of a report."""
        return {
            **self.agreement._asdict(),
            "reproduced": self.reproduced,
            "between_refits": self.between_refits._asdict(),
            "warnings": [*self.causes, *self.warnings],
        }


def agreement_of(answers: np.ndarray, reference: np.ndarray) -> Agreement:
    gaps = (answers - reference).mean(axis=0)
    answers, reference = answers - answers.mean(axis=0), reference - reference.mean(axis=0)
    product, own, other = (float(np.vdot(*pair)) for pair in ((answers, reference), (answers,) * 2, (reference,) * 2))
    if min(own, other) < 1e-20:  # A constant agrees only with another constant.
        same = float(max(own, other) < 1e-20)
        return Agreement(same, same, float(gaps[np.abs(gaps).argmax()]))
    return Agreement(product / (own * other) ** 0.5, product / other, float(gaps[np.abs(gaps).argmax()]))


@contextmanager
def reproducing(experiment: Experiment, old: OldModel, keep_refit: bool) -> Iterator[Callable[[], Reproduction]]:
    """Gives a function that waits for the result. Workers fit the models while the block does other work.

    It takes three fits: one on the table, and one on each half. The result does not depend on the study's seed.
    """
    dataset, trainer, generator = experiment.dataset, experiment.trainer, np.random.default_rng(0)
    rows, asked = np.sort(generator.permutation(len(dataset.y))[:_MOST_ROWS]), sample_of(dataset)
    units = rows if dataset.customers is None else dataset.customers[rows]
    first = generator.permutation(units.max() + 1)[units] % 2 == 0
    whole, *halves = (trial_set(experiment, part) for part in (rows, rows[first], rows[~first]))
    here = keep_refit or old.stopped_early  # A worker gives only answers, and not the number of rounds.

    def finished() -> Reproduction:
        refit = trainer.release(whole) if here else None
        own = [] if refit is None else [refit.answers(refit.inputs_at(dataset, asked))]
        return _judged(old, dataset, asked, [old.answers(dataset, asked), *own, *others], refit)

    with closing(held_out_answers(trainer, [(each, asked) for each in [whole, *halves][here:]])) as others:
        yield finished


def _judged(
    old: OldModel, dataset: Dataset, asked: np.ndarray, answers: Sequence[np.ndarray], refit: Release | None
) -> Reproduction:
    """``answers`` are those of the old model, the refit, and the refits on the halves."""
    link = old.signature.link
    offsets = 0 if dataset.offsets is None else dataset.offsets[asked, None]
    before, after, one, other = (to_link(each, link) - offsets for each in answers)

    found, usual = agreement_of(after, before), agreement_of(one, other)
    slopes = np.log(np.maximum([found.slope, usual.slope, agreement_of(other, one).slope], 1e-9))
    chance = max(abs(usual.mean_gap), _error_of_mean(dataset, link))
    same_mean = abs(found.mean_gap) <= 3 * chance + 0.1 * float(before.std(axis=0).mean())
    same_shape = 1 - found.correlation <= 1.5 * (1 - usual.correlation) + 0.01
    same_slope = abs(slopes[0]) <= 1.5 * np.abs(slopes[1:]).max() + 0.1
    reproduced = bool(same_mean and same_shape and same_slope)

    rounds = None if refit is None else old.rounds_of(refit)
    comparison = RefitComparison(old, dataset, asked, answers[0], answers[1], rounds, reproduced, same_mean)
    causes = old.doubts or tuple(filter(None, [likely_cause(comparison)]))
    warnings = () if reproduced else (_gap_sentence(old, found, usual, explained=bool(causes)),)
    return Reproduction(found, usual, reproduced and not causes, causes, warnings, refit)


def _error_of_mean(dataset: Dataset, link: str) -> float:
    """The standard error of the difference between the mean labels of two such tables, on the link's scale."""
    labels = observed(dataset, np.arange(len(dataset.y)))
    mean, error = labels.mean(axis=0), labels.std(axis=0) * np.sqrt(2 / len(labels))
    slope = {"identity": 1, "log": np.abs(mean), "logit": mean * (1 - mean)}[link]
    return float((error / np.maximum(slope, 1e-12)).max())


def _gap_sentence(old: OldModel, found: Agreement, usual: Agreement, explained: bool) -> str:
    sentence = (
        f"A model that jaxcpi trains without any protection does not reproduce {old.name}. Their answers, "
        f"{_SCALES[old.signature.link]}, have a correlation of {found.correlation:.2f}, a slope of {found.slope:.2f} "
        f"and a mean gap of {found.mean_gap:+.2g}. Two such models, on different halves of the table, have "
        f"{usual.correlation:.2f}, {usual.slope:.2f} and {usual.mean_gap:+.2g}."
    )
    if explained:
        return sentence
    return (
        f"{sentence} That is to be expected if it was trained on other rows. If not, it had a setting, weights or an "
        "offset that its file does not hold, and the protected model lacks them too."
    )
