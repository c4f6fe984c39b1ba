"""Whether models like the shared one give away which rows they were trained on."""

from typing import NamedTuple

import numpy as np

from jaxcpi.attacks.membership import (
    MembershipTest,
    cross_validated_ratios,
    fit_membership_test,
    membership_statistic,
    smallest_answer,
)
from jaxcpi.attacks.membership_roc import resampled_curves, roc_curve
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.partner.fleets import observe_sets
from jaxcpi.study.partner.rows import PartnerRows
from jaxcpi.study.partner.training_sets import reference_sets
from jaxcpi.study.session.defense_choice import FittedDefense
from jaxcpi.verdict.partner import MembershipLeak

_LOW_RATE = 0.01
_CURVE_POINTS = 41


class ReferenceModels(NamedTuple):
    """What the reference models taught about the known rows."""

    test: MembershipTest
    floor: float
    """What a probability of 0 counts as."""
    leak: MembershipLeak


def study_references(partner: PartnerRows, runtime: Runtime, built: FittedDefense, models: int) -> ReferenceModels:
    sets = reference_sets(partner, built, models)
    view = observe_sets(partner, runtime, built, sets, "reference models")
    floor, is_member = smallest_answer(view.on_rows), view.trained_on > 0
    statistics = membership_statistic(view.on_rows, partner.labels, floor)
    leak = membership_leak(partner.plan.generator("partner bootstrap"), statistics, is_member, sets.index.shape[1])
    return ReferenceModels(fit_membership_test(statistics, is_member), floor, leak)


def membership_leak(
    generator: np.random.Generator, statistics: np.ndarray, is_member: np.ndarray, training_rows: int
) -> MembershipLeak:
    """Attack each model in turn, and pool the decisions on all models and rows."""
    scores = cross_validated_ratios(statistics, is_member)
    curve = roc_curve(scores, is_member)
    rates = np.geomspace(min(max(1e-4, 1 / max((~is_member).sum(), 1)), _LOW_RATE), 1, _CURVE_POINTS)
    resampled = [
        [each.auc, each.at(_LOW_RATE), *each.at(rates)] for each in resampled_curves(generator, scores, is_member)
    ]
    low, high = np.quantile(np.array(resampled, float), [0.025, 0.975], axis=0).tolist()
    return MembershipLeak(
        auc=curve.auc,
        auc_interval=(low[0], high[0]),
        tpr_at_1pct_fpr=float(curve.at(_LOW_RATE)),
        tpr_at_1pct_fpr_interval=(low[1], high[1]),
        rows=scores.shape[1],
        models=len(scores),
        training_rows=training_rows,
        roc={"fpr": rates.tolist(), "tpr": curve.at(rates).tolist(), "tpr_low": low[2:], "tpr_high": high[2:]},
    )
