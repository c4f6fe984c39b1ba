"""From what the partner reads off a model to an estimate of the secret.

Under a proof, the secret reaches a model only through how many of the partner's rows were selected. So the partner
estimates that share on each side, and applies Bayes' rule. Without a proof, it regresses the secret on its readings.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcpi.attacks import statements
from jaxcpi.attacks.membership import member_probabilities, member_share, membership_statistic
from jaxcpi.data.groups import strata_of
from jaxcpi.fleet.mesh import select
from jaxcpi.study.partner.bound import candidate_values, keep_probabilities, posterior_median
from jaxcpi.study.partner.fleets import PartnerView
from jaxcpi.study.partner.rows import PartnerRows
from jaxcpi.study.partner.single_rows import ReferenceModels

_FOLDS = 4
_FLOOR = 1e-7


class Readings(NamedTuple):
    """For each side on which the partner has rows."""

    features: list[np.ndarray]
    """[models, features]"""
    kept: list[np.ndarray]
    """The true share of its rows that each model was trained on."""
    rates: np.ndarray


class Estimates(NamedTuple):
    scores: np.ndarray
    """For ranking the models."""
    values: np.ndarray


Estimator = Callable[[Readings], Estimates]


def read(partner: PartnerRows, view: PartnerView, references: ReferenceModels | None) -> Readings:
    """Known rows are read by the membership test, and written ones by the model's confidence in their labels."""
    if references is not None:
        ratios = references.test.log_ratios(membership_statistic(view.on_rows, partner.labels, references.floor))
        features = [
            np.column_stack([member_share(own), *(member_probabilities(own, p).mean(axis=1) for p in (0.5, 0.8))])
            for own in (ratios[:, side] for side in partner.sides)
        ]
    else:
        shared = [view.numbers]
        if len(partner.probes):
            shared.append(_confidence(view.on_probes, np.resize(partner.labels, len(partner.probes))))
        features = [
            np.hstack([_confidence(view.on_rows[:, side], partner.labels[side]), *shared]) for side in partner.sides
        ]
    return Readings(features, [view.trained_on[:, side].mean(axis=1) for side in partner.sides], view.rates)


def exact_readings(readings: Readings) -> Readings:
    """Those of a partner who is told which of its rows were trained on."""
    return readings._replace(features=[kept[:, None] for kept in readings.kept])


def fit_estimator(partner: PartnerRows, shadows: Readings, proof: bool) -> Estimator:
    band = partner.plan.dataset.groups[partner.secret].band
    values = candidate_values(band)
    if not proof:
        predict = _regression(partner, np.hstack(shadows.features), shadows.rates)

        def regressed(readings: Readings) -> Estimates:
            scores = predict(np.hstack(readings.features))
            return Estimates(scores, values[np.abs(scores[:, None] - values).argmin(axis=1)])

        return regressed
    sides = [
        _side_likelihood(partner, *each, shadows.rates)
        for each in zip(partner.sides, shadows.features, shadows.kept, strict=True)
    ]

    def posterior(readings: Readings) -> Estimates:
        logs = np.sum([side(own) for side, own in zip(sides, readings.features, strict=True)], axis=0)
        weights = np.exp(logs - logs.max(axis=1, keepdims=True))
        return Estimates(weights @ values / weights.sum(axis=1), posterior_median(values, weights))

    return posterior


def cross_validated(partner: PartnerRows, shadows: Readings, proof: bool) -> Estimates:
    """Each shadow's estimate from an estimator that was fitted on other shadows."""
    folds = np.array_split(places := np.arange(len(shadows.rates)), _FOLDS)
    parts = [
        fit_estimator(partner, select(shadows, np.setdiff1d(places, fold)), proof)(select(shadows, fold))
        for fold in folds
    ]
    return Estimates(*map(np.concatenate, zip(*parts, strict=True)))


def _confidence(probabilities: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """[models, 3]: summaries of the log-odds that each model gives these labels."""
    log_odds = membership_statistic(probabilities, labels, _FLOOR)
    return np.column_stack([log_odds.mean(axis=1), np.median(log_odds, axis=1), np.tanh(log_odds / 2).mean(axis=1)])


def _regression(partner: PartnerRows, features: np.ndarray, target: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Forward stepwise regression, which finds the one stored number that counts the marks."""
    terms = statements.fit(partner.plan.key("partner regression"), features, target)  # type: ignore[arg-type]
    intercept = target.mean() - statements.score(terms, features).mean()
    return lambda others: statements.score(terms, others) + intercept


def _side_likelihood(
    partner: PartnerRows, side: np.ndarray, features: np.ndarray, kept: np.ndarray, rates: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """From one side's features to [models, values]: the normal log-likelihood of each value of the secret.

    Its variance is that of the binomial selection, plus the error with which the shadows' shares were read.
    """
    dataset, rows = partner.plan.dataset, side.sum()
    group, strata = dataset.groups[partner.secret], strata_of(dataset.groups, dataset.cell[partner.index[side]])
    mix = np.bincount(strata[partner.secret], minlength=len(group.mix.names)) / rows
    chance = keep_probabilities(group, candidate_values(group.band)) @ mix
    if len(dataset.groups) > 1:
        # The other secrets thin the rows further.
        chance = np.minimum(chance * kept.mean() / max((keep_probabilities(group, rates) @ mix).mean(), 1e-12), 1)
    predict = _regression(partner, features, kept)
    fitted, centered = predict(features), kept - kept.mean()
    slope = fitted @ centered / max(centered @ centered, 1e-12)
    mean = fitted.mean() + slope * (chance - kept.mean())
    # Counts are whole numbers, which the last term allows for.
    variance = (fitted - slope * centered).var() + slope**2 * (chance * (1 - chance) / rows + 1 / (4 * rows**2)) + 1e-12
    return lambda others: -((predict(others)[:, None] - mean) ** 2 / variance + np.log(variance)) / 2
