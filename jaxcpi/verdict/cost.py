"""What protection costs the buyer: ranking, calibration, decisions at a cut-off, and each input's effect."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit, stdtrit

from jaxcpi.verdict.result import Cost, CostEstimate, GroupUtility, Utility
from jaxcpi.verdict.utility import Truth, error_terms, measures_of

_BINS = 10
_MOST_INPUTS = 2000
_MOST_ROWS_FOR_EFFECTS = 20_000
# An effect counts if one standard deviation of the input moves the scores by this share of their own.
_MATERIAL_BEFORE, _MATERIAL_AFTER = 0.05, 0.02


class PairedAnswers(NamedTuple):
    """Two models' answers to rows that neither was trained on."""

    truth: Truth
    unprotected: np.ndarray
    protected: np.ndarray
    inputs: np.ndarray
    """[rows, inputs]. It may have no columns."""


def estimate_cost(
    comparisons: Sequence[PairedAnswers], positive: np.ndarray, input_names: Sequence[str], is_the_share: bool
) -> CostEstimate:
    """``positive`` marks the classes whose probability calibration and decisions speak of.

    There is one comparison of the shared model itself, or several of twins that were trained without their rows.
    """
    first = comparisons[0].truth
    names = [name for name in ("all rows", *first.groups) if all(_has(each.truth, name) for each in comparisons)]
    weights = np.concatenate([each.truth.weights for each in comparisons])
    outcome = np.concatenate([_outcome(each.truth, positive) for each in comparisons])
    y = np.concatenate([each.truth.y for each in comparisons])
    before, after = (np.concatenate([each[side] for each in comparisons]).astype(float) for side in (1, 2))
    scores = [_scores(answers, positive) for answers in (before, after)]
    calibrations = [_calibration(answers, positive, y, outcome, weights) for answers in (before, after)]
    return CostEstimate(
        utility=_mean_utility([(each.protected, each.truth) for each in comparisons], names),
        unprotected=_mean_utility([(each.unprotected, each.truth) for each in comparisons], names),
        cost=tuple(_cost(comparisons, name, is_the_share) for name in names),
        calibration=calibrations[1],
        unprotected_calibration=calibrations[0],
        decisions=() if first.values is not None else tuple(_decisions(scores[0], scores[1], outcome, weights)),
        reversed_inputs=tuple(_reversed_inputs(comparisons, positive, input_names)),
        effects_compared=0 < len(input_names) <= _MOST_INPUTS,
        measured_on="test" if is_the_share else "twins",
        repeats=len(comparisons),
    )


def _has(truth: Truth, group: str) -> bool:
    return group == "all rows" or bool(group in truth.groups and truth.groups[group].any())


def _mask(truth: Truth, group: str) -> np.ndarray:
    return truth.groups.get(group, np.ones(len(truth.y), bool))


def _mean_utility(pairs: Sequence[tuple[np.ndarray, Truth]], names: Sequence[str]) -> Utility:
    def mean(group: str) -> dict[str, Any]:
        each = [measures_of(a[None, _mask(truth, group)], truth.at(_mask(truth, group))) for a, truth in pairs]
        known = {key: [one[key] for one in each if one[key] is not None] for key in each[0]}
        return {key: float(np.mean(values)) if values else None for key, values in known.items()} | {
            "rows": each[0]["rows"]
        }

    return Utility(
        **mean(names[0]), auc_interval=None, groups=tuple(GroupUtility(group=n, **mean(n)) for n in names[1:])
    )


def _cost(comparisons: Sequence[PairedAnswers], group: str, is_the_share: bool) -> Cost:
    """A 95% interval for the shared model's own cost. From twins, it is a prediction interval for one more fit.

    Two models' errors on the same rows are paired, which gives the variance from sampling those rows. Whatever the
    twins' costs vary beyond that comes from training. A few twins can hide some of it, so half of the sampling
    variance is always added in its place.
    """
    found = []
    for each in comparisons:
        part = _mask(each.truth, group)
        (measure, old, old_terms), (_, new, new_terms) = (
            error_terms(answers[part], each.truth.at(part)) for answers in (each.unprotected, each.protected)
        )
        found.append((measure, old - new, ((old_terms - new_terms) ** 2).sum()))
    measure = found[0][0]
    costs, variances = np.array([each[1:] for each in found if each[0] == measure]).T
    value, sampling, count = float(costs.mean()), variances.mean(), len(costs)
    if is_the_share:
        reach = 1.96 * np.sqrt(sampling)
    else:
        training = max(costs.var(ddof=1) - sampling, 0) if count > 1 else 0.0
        quantile = stdtrit(max(count - 1, 1), 0.975)
        reach = np.sqrt(1.96**2 * sampling * (1 / count + 0.5) + quantile**2 * training * (1 + 1 / count))
    most = np.inf if measure == "r2" else 1.0
    low, high = np.clip([value - reach, value + reach], -most, most).tolist()
    return Cost(group=group, measure=measure, value=value, interval=(low, high))


def _scores(answers: np.ndarray, positive: np.ndarray) -> np.ndarray:
    return answers[:, 0] if answers.shape[1] == 1 else answers[:, positive].sum(axis=1)


def _outcome(truth: Truth, positive: np.ndarray) -> np.ndarray:
    return positive[truth.y].astype(float) if truth.values is None else truth.values


def _calibration(
    answers: np.ndarray, positive: np.ndarray, y: np.ndarray, outcome: np.ndarray, weights: np.ndarray
) -> dict[str, Any]:
    """The ``curve`` has the mean prediction and the observed rate in each tenth of the rows, ordered by prediction."""
    scores = _scores(answers, positive)
    parts = [part for part in np.array_split(np.argsort(scores, kind="stable"), _BINS) if weights[part].sum() > 0]
    found: dict[str, Any] = {
        "mean_prediction": float(np.average(scores, weights=weights)),
        "observed_rate": float(np.average(outcome, weights=weights)),
        "log_loss": None,
        "brier": None,
        "curve": [[float(np.average(of[part], weights=weights[part])) for of in (scores, outcome)] for part in parts],
    }
    if (classes := answers.shape[1]) > 1:
        errors = ((answers - np.eye(classes)[y]) ** 2).sum(axis=1) / (2 if classes == 2 else 1)
        losses = -np.log(np.maximum(answers[np.arange(len(y)), y], 1e-15))
        found |= {
            "log_loss": float(np.average(losses, weights=weights)),
            "brier": float(np.average(errors, weights=weights)),
        }
    return found


def _decisions(before: np.ndarray, after: np.ndarray, outcome: np.ndarray, weights: np.ndarray) -> list[dict[str, Any]]:
    """The cut-offs are one half, and those at which the unprotected model flags about 30% and 10% of the rows."""

    def share(flags: np.ndarray, among: np.ndarray) -> float | None:
        return float(flags @ among / among.sum()) if among.sum() > 0 else None

    cuts = sorted({0.5, *(float(f"{cut:.2g}") for cut in np.quantile(before, (0.7, 0.9)))})
    return [
        {
            "cut_off": cut,
            "changed": share((before >= cut) != (after >= cut), weights),
            "flagged": [share(scores >= cut, weights) for scores in (before, after)],
            "recall": [share(scores >= cut, weights * outcome) for scores in (before, after)],
        }
        for cut in cuts
        if 0 < cut < 1
    ]


def _reversed_inputs(
    comparisons: Sequence[PairedAnswers], positive: np.ndarray, names: Sequence[str]
) -> list[dict[str, Any]]:
    """The inputs that raise one model's scores and lower the other's, in every comparison."""
    if not 0 < len(names) <= _MOST_INPUTS:
        return []
    before, after = np.stack([_effects(each, positive) for each in comparisons], axis=1)
    sign = np.sign(before.mean(axis=0))
    opposite = ((before * sign > 0) & (after * sign < 0)).all(axis=0)
    sizes = np.abs(before.mean(axis=0))
    places = np.flatnonzero(opposite & (sizes > _MATERIAL_BEFORE) & (np.abs(after.mean(axis=0)) > _MATERIAL_AFTER))
    return [
        {"input": names[at], "unprotected": float(before[:, at].mean()), "protected": float(after[:, at].mean())}
        for at in places[np.argsort(-sizes[places])]
    ]


def _effects(comparison: PairedAnswers, positive: np.ndarray) -> np.ndarray:
    """[2, inputs]: standardized coefficients of a linear model that imitates each model's log-odds."""
    rows = slice(None, None, -(-len(comparison.inputs) // _MOST_ROWS_FOR_EFFECTS))
    scores = np.column_stack([_scores(each[rows], positive) for each in comparison[1:3]]).astype(float)
    if comparison.truth.values is None:
        scores = logit(scores.clip(1e-4, 1 - 1e-4))
    x, scores = (
        (each - each.mean(axis=0)) / (each.std(axis=0) + 1e-12)
        for each in (comparison.inputs[rows].astype(float), scores)
    )
    return np.linalg.solve(x.T @ x / len(x) + 0.01 * np.eye(x.shape[1]), x.T @ scores / len(x)).T
