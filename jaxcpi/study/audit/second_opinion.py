"""The closed form's opinion of an audit that stayed inconclusive, where the model is linear and at its optimum.

An audit's attacker learns from a part of the table, and is scored on another. The closed form uses all of it, so it can
show a leak that the attacks could not. It knows only linear attackers of the weights, so it never clears a model.
"""

from dataclasses import replace
from typing import Any

from jaxcpi.data.figures import Figure
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.verdict.result import Outcome
from jaxcpi.verdict.rule import INCONCLUSIVE, LEAKS

_CONFIDENCE = 0.99
"""So it adds at most 0.5% to the audit's chance of a false alarm."""


def with_second_opinion(plan: AuditPlan, outcome: Outcome) -> tuple[Outcome, dict[str, Any]]:
    """The undefended outcome, and further keys of the report."""
    dataset = plan.dataset
    applies = plan.trainer.capabilities.linear_optimum and plan.access == "weights" and dataset.table is not None
    # The closed form takes rows to be independent, and moves one secret at a time.
    if outcome.verdict != INCONCLUSIVE or not applies or dataset.customers is not None or len(dataset.groups) > 1:
        return outcome, {}
    from jaxcpi.study.survey import predicted_auc

    found = predicted_auc(dataset, Figure(dataset.groups[0], dataset.cell, False), plan.sizes.rows, _CONFIDENCE)
    if found is None:
        return outcome, {}
    opinion = {"auc": found.value, "auc_interval": (found.low, found.high), "confidence": _CONFIDENCE}
    if found.low > 0.5:
        slight = found.high < plan.settings.tolerance
        finding = replace(outcome.secrets[0], verdict=LEAKS, slight=slight, to_settle=None)
        outcome = replace(outcome, verdict=LEAKS, secrets=(finding,))
    return outcome, {"closed_form": opinion}
