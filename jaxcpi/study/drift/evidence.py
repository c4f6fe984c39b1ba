"""All that a table itself says about the proof's assumptions, as a study adds it to its verdict and its report."""

from dataclasses import asdict
from typing import Any, NamedTuple

from jaxcpi.study.drift.across import DriftResult, across_column, measure_drift, suggest_across
from jaxcpi.study.drift.public_figures import revealing_figures
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.verdict.result import Outcome


class DriftEvidence(NamedTuple):
    result: DriftResult | None
    """None without ``--across``."""
    fields: dict[str, Any]
    """Keys of the report."""

    @property
    def failed(self) -> bool:
        return self.result is not None and self.result.failed

    def applied_to(self, outcome: Outcome) -> Outcome:
        return outcome if self.result is None else self.result.applied_to(outcome)


def check_across(experiment: Experiment) -> None:
    """Refuse a column that cannot be meant, before any training."""
    if experiment.settings.across is not None:
        across_column(experiment.dataset, experiment.settings.across)


def examine_drift(experiment: Experiment) -> DriftEvidence:
    dataset, across = experiment.dataset, experiment.settings.across
    fields: dict[str, Any] = {"revealing_figures": [asdict(each) for each in revealing_figures(dataset)]}
    if across is None:
        return DriftEvidence(None, fields | {"suggested_across": suggest_across(dataset)})
    result = measure_drift(experiment.generator("drift"), dataset, across)
    # As elsewhere in a report, the top level repeats the secret that fares worst.
    headline = {name: value for name, value in asdict(result.worst).items() if name not in ("values", "estimates")}
    return DriftEvidence(result, fields | {"drift": headline | asdict(result)})
