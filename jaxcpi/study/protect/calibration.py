"""Calibrating the shared model to a public prior, where a figure of the label is secret.

The selected rows have a fixed, public mix of classes, which is not the table's, so a model that is trained on them
misprices risk. The correction uses only those rows and the prior. It is post-processing, and keeps the proof.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from jaxcpi.data.band import parse_rate
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Group
from jaxcpi.data.selection import reweighted_to
from jaxcpi.errors import InputError
from jaxcpi.formats.release import Release
from jaxcpi.formats.shift import shifted, shifted_answers
from jaxcpi.trainers.trainer import Trainer, TrainingSet

_MOST_ROWS = 100_000
_CHECKED_ROWS = 500
_NEAR = 0.05
"""As a share of the band's width."""
_CLASS_WEIGHTED = 0.25
"""A model whose log-odds are further off than this on its own training rows is taken to weigh its classes."""


class Prior(NamedTuple):
    """The public value of one secret that is a figure of the label."""

    group: Group
    value: float
    given: bool


@dataclass(frozen=True, kw_only=True)
class PriorShift:
    """What was done to a model. All of it is public."""

    priors: list[dict[str, Any]]
    """For each secret of the label: its ``secret``, ``figure``, ``prior``, the ``classes`` that it counts, and the
    value over rows that the model ``assumed``."""
    applied: bool
    """False if the model has no place for the shift. It then assumes the training rows' value."""
    class_weighted: bool = False
    log_link: bool = False


def priors_for(dataset: Dataset, given: Sequence[Any]) -> tuple[Prior, ...]:
    """By default, the middle of each band."""
    groups = [group for group in dataset.groups if group.column == dataset.label and group.within is None]
    if given and not groups:
        raise InputError("--prior applies where the label's own rate or mean is a secret, and here it is not.")
    if len(given) not in (0, len(groups)):
        raise InputError(f"Give --prior once for each secret of the label. There are {len(groups)}.")
    values = [_parsed(text, group) for text, group in zip(given, groups, strict=False)]
    priors = tuple(
        Prior(group, values[place] if given else group.band.middle, bool(given)) for place, group in enumerate(groups)
    )
    if given:
        prior_weights(dataset, np.arange(len(dataset.y)), priors)
    return priors


def _parsed(given: Any, group: Group) -> float:
    try:
        value = parse_rate(given) if group.band.unit is None else float(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"--prior takes a value of {group.figure}. {error}") from None
    if not group.band.holds(value) or (group.band.unit is None and value in (0, 1)):
        raise InputError(f"--prior is {group.band.show(value)}, which is not inside the band {group.band.text}.")
    # A round figure may be public and near the truth by chance. One that matches it to its last digits is the truth.
    if (
        float(f"{value:.3g}") != value
        and abs(value - group.rate) < 0.002 * (group.band.high - group.band.low)
        and value != group.band.middle
    ):
        raise InputError(
            f"--prior is the true value of {group.figure}, and the model card would state it. Give a public figure, "
            "or leave --prior out."
        )
    return value


def prior_warnings(priors: Sequence[Prior]) -> list[str]:
    return [
        f"The prior of {group.band.show(value)} is very near the true value, {group.band.show(group.rate)}. The model "
        "card states the prior, so if you chose it from this table, it gives the secret away. Use a public figure, or "
        "leave --prior out."
        for group, value, given in priors
        if given
        and abs(value - group.rate) < _NEAR * (group.band.high - group.band.low)
        and not np.isclose(value, group.band.middle)
    ]


def prior_weights(dataset: Dataset, rows: np.ndarray, priors: Sequence[Prior]) -> np.ndarray:
    """Weights for ``rows``, summing to 1, under which each secret has its prior. They come from exponential tilting."""
    weights = np.ones(len(rows)) if dataset.weights is None else dataset.weights[rows]
    weights = weights / weights.sum()
    if dataset.customers is not None and len(priors) == 1 and priors[0].group.band.unit is None:
        # The secret is then a share of customers, and not of rows.
        weights = weights * reweighted_to(priors[0].group, rows, priors[0].value)
        return weights / weights.sum()  # type: ignore[no-any-return]
    gaps = [(prior.group.cells[rows] - prior.value) / (prior.group.cells[rows].std() or 1.0) for prior in priors]
    for _ in range(200):
        if all(abs(weights @ gap) < 1e-7 for gap in gaps):
            return weights
        for gap in gaps:
            logs = np.log(np.maximum(weights, 1e-300))
            if gap.min() < 0 < gap.max():
                from scipy.optimize import brentq  # Slow to import, and seldom needed.

                tilt = brentq(lambda t, logs=logs, gap=gap: softmax(logs + t * gap) @ gap, -1e4, 1e4)
                weights = softmax(logs + tilt * gap)
    raise InputError("The training rows cannot have all of these priors at once. Give others, with --prior.")


def calibrate(
    trainer: Trainer, training: TrainingSet, release: Release, priors: Sequence[Prior]
) -> tuple[Release, PriorShift | None]:
    """``release`` was trained on ``training``. Nothing here may read another row of the table."""
    if not priors:
        return release, None
    dataset, rows = training.dataset, training.index[:_MOST_ROWS]
    own, wanted = prior_weights(dataset, rows, ()), prior_weights(dataset, rows, priors)
    answers = release.answers(release.inputs_at(dataset, rows))
    sample = release.inputs_at(dataset, rows[:_CHECKED_ROWS])
    class_weighted = log_link = False
    if dataset.target is None:
        own_mix, wanted_mix = (np.bincount(dataset.y[rows], each, dataset.outputs) for each in (own, wanted))
        bias = -_shift_to(answers, own, own_mix)
        # No network here is trained with class weights, so its bias is only the noise of its last steps.
        class_weighted = np.ptp(bias) > _CLASS_WEIGHTED and not trainer.capabilities.gradient_steps
        if class_weighted:
            shift = _shift_like_a_refit(trainer.release, training, release, priors)
        else:
            shift = np.log(np.maximum(wanted_mix, 1e-12) / np.maximum(own_mix, 1e-12)) - bias
        moved = shifted(release, shift - shift.mean(), sample)
    else:
        # A model of a median or a quantile keeps its distance from the mean.
        now = wanted @ answers[:, 0]
        goal = own @ answers[:, 0] + (wanted - own) @ dataset.target.values[rows]
        moved = shifted(release, np.array([np.log(goal / now)]), sample, True) if min(goal, now) > 0 else None
        log_link = moved is not None and shifted(release, np.ones(1), sample, True) is not None
        if not log_link:
            moved = shifted(release, np.array([goal - now]), sample)
    described = [
        {
            "secret": group.text,
            "figure": group.figure,
            "prior": value,
            "classes": counted_classes(dataset, group),
            "assumed": float((own if moved is None else wanted) @ group.cells[rows]),
        }
        for group, value, _ in priors
    ]
    done = PriorShift(
        priors=described, applied=moved is not None, class_weighted=bool(class_weighted), log_link=log_link
    )
    return moved or release, done


def counted_classes(dataset: Dataset, group: Group) -> list[str]:
    """The classes whose share a secret of the label is. A mean, or a regression's secret, has none."""
    if dataset.target is not None or group.band.unit is not None:
        return []
    return [dataset.classes[place] for place in np.unique(dataset.y[group.cells == 1])]


def _shift_to(answers: np.ndarray, weights: np.ndarray, mix: np.ndarray) -> np.ndarray:
    """The shift of log-probabilities after which their weighted mean is ``mix``, by iterative scaling."""
    answers, shift = np.maximum(answers.astype(float), 1e-12), np.zeros(len(mix))
    for _ in range(200):
        step = np.log(np.maximum(mix, 1e-12) / (weights @ shifted_answers(answers, shift)))
        shift = (shift + step).clip(-20, 20)
        if np.abs(step).max() < 1e-5:
            break
    return shift


def _shift_like_a_refit(
    fit: Callable[[TrainingSet], Release], training: TrainingSet, release: Release, priors: Sequence[Prior]
) -> np.ndarray:
    """Class weights may be fixed, follow the rate or lie in the owner's code. A refit at the prior shows the scale."""
    dataset, rows = training.dataset, training.index
    ratios = prior_weights(dataset, rows, priors) / np.maximum(prior_weights(dataset, rows, ()), 1e-300)
    # The rows are in random order already, so a fixed seed tells nothing.
    kept = np.random.default_rng(0).random(len(rows)) < ratios / ratios.max()
    refit = fit(training._replace(index=rows[kept], labels=training.labels[kept]))
    rows = rows[kept][:_MOST_ROWS]
    weights = prior_weights(dataset, rows, ())
    mine, theirs = (each.answers(each.inputs_at(dataset, rows)) for each in (release, refit))
    return _shift_to(mine, weights, weights @ theirs)
