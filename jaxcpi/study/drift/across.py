"""``--across``: can an attacker who has the tables of peers read the secret from equalized rows?

The proof assumes that the rows on each side of a secret look the same whatever its value. An audit's tables are
resampled from one table, which makes that true by construction. Here the table's own periods or branches are the peers.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Group
from jaxcpi.data.slices import FEWEST_SLICES, cut_slices, likely_column
from jaxcpi.errors import InputError
from jaxcpi.study.drift.peers import PeerFigures, least_rows, peer_figures, usable_slices
from jaxcpi.tables.spelling import quoted
from jaxcpi.verdict.result import Outcome
from jaxcpi.verdict.rule import LEAKS
from jaxcpi.verdict.shift_test import Reading, adjusted_p_values, alarm_level, read_secret

FAILED, UNTESTED, HELD = "failed", "untested", "held"

_LEAST_SPREAD = 0.25
"""The secret must vary between slices by this share of its standard deviation in the band, for a pass to count."""
_SUSPICIOUS_AUC, _SUSPICIOUS_P = 0.7, 0.1
_MOST_SUSPECTS = 3


@dataclass(frozen=True, kw_only=True)
class SecretDrift:
    """The test of one secret."""

    secret: str
    status: str
    reason: str | None = None
    """Why it is untested: ``few-slices``, ``steady-secret``, ``no-columns`` or ``may-be-chance``."""
    auc: float | None = None
    auc_interval: tuple[float, float] | None = None
    auc_with_trends: float | None = None
    p_value: float | None = None
    columns: tuple[str, ...] = ()
    """Those that carry the secret, the clearest first. Empty unless the assumption failed."""
    suspects: tuple[str, ...] = ()
    """With ``may-be-chance``: the columns that follow the secret most closely."""
    rows: int | None = None
    """The equalized rows of each slice."""
    values: list[float] = field(default_factory=list)
    estimates: list[float] = field(default_factory=list)
    """The secret in each slice, and the attacker's held-out estimate of it."""


@dataclass(frozen=True, kw_only=True)
class DriftResult:
    across: str
    unit: str
    slices: tuple[str, ...]
    """The name of each slice that was used, in order."""
    secrets: tuple[SecretDrift, ...]

    @property
    def worst(self) -> SecretDrift:
        return min(self.secrets, key=lambda each: ((FAILED, UNTESTED, HELD).index(each.status), -(each.auc or 0)))

    @property
    def failed(self) -> bool:
        return self.worst.status == FAILED

    def applied_to(self, outcome: Outcome) -> Outcome:
        """Real drift is a leak whatever the defense, since no audit of resampled tables covers it. No proof stands."""
        failed = {each.secret for each in self.secrets if each.status == FAILED}
        if not failed:
            return outcome
        findings = tuple(
            replace(each, verdict=LEAKS, slight=False, to_settle=None) if each.secret in failed else each
            for each in outcome.secrets
        )
        return replace(outcome, verdict=LEAKS, proof=False, secrets=findings)


def across_column(dataset: Dataset, name: str) -> str:
    """The column that the user means, if a table can be sliced by it."""
    if dataset.table is None:
        raise InputError("--across needs a table with a column of periods or branches, and images have none.")
    column = dataset.table.column(name)
    if column in _not_for_slicing(dataset):
        role = "the label" if column == dataset.label else "a secret's own column"
        raise InputError(f"--across needs a column of periods or branches, and {quoted(column)} is {role}.")
    return column


def suggest_across(dataset: Dataset) -> str | None:
    if dataset.table is None or dataset.rows is None:
        return None
    return likely_column(dataset.table, dataset.rows, least_rows(dataset.groups), _not_for_slicing(dataset))


def _not_for_slicing(dataset: Dataset) -> set[str]:
    return {dataset.label, *(group.column for group in dataset.groups if group.column is not None)}


def measure_drift(generator: np.random.Generator, dataset: Dataset, across: str) -> DriftResult:
    """Test every secret on the same slices. All secrets and columns together share one chance of a false alarm."""
    column, groups = across_column(dataset, across), dataset.groups
    assert dataset.table is not None and dataset.rows is not None
    slices = cut_slices(dataset.table, column, dataset.rows, least_rows(groups))
    usable = usable_slices(groups, slices.members)
    members = [slices.members[place] for place in usable]
    results, readings = {}, {}
    for secret, group in enumerate(groups):
        values = np.array([group.measure(rows) for rows in members])
        untested = SecretDrift(secret=group.text, status=UNTESTED, values=values.tolist())
        if len(members) < FEWEST_SLICES:
            results[secret] = replace(untested, reason="few-slices")
        elif not (spread := _true_spread(group, members, values)):
            results[secret] = replace(untested, reason="steady-secret")
        elif not (figures := peer_figures(generator, dataset, secret, members, column)).columns:
            results[secret] = replace(untested, reason="no-columns")
        else:
            reading = read_secret(values, list(figures.columns.values()), figures.risk)
            readings[secret] = reading, figures, untested, spread
    if readings:
        p_values = adjusted_p_values([reading for reading, *_ in readings.values()])
        for (secret, tested), own in zip(readings.items(), p_values, strict=True):
            results[secret] = _judged(groups[secret], own, *tested)
    return DriftResult(
        across=column,
        unit=slices.unit,
        slices=tuple(slices.names[place] for place in usable),
        secrets=tuple(results[secret] for secret in range(len(groups))),
    )


def _true_spread(group: Group, members: list[np.ndarray], values: np.ndarray) -> float:
    """The secret's standard deviation between slices, beyond sampling error. It is 0 unless Cochran's Q finds one."""
    from scipy.special import chdtrc  # Slow to import, and needed only with --across.

    cells = np.asarray(group.cells, float)
    errors = np.nanvar(cells) / np.array([np.isfinite(cells[rows]).sum() for rows in members])
    mean = np.average(values, weights=1 / errors)
    if chdtrc(len(values) - 1, ((values - mean) ** 2 / errors).sum()) > 0.01:
        return 0.0
    return math.sqrt(max(values.var(ddof=1) - errors.mean(), 0))


def _judged(
    group: Group, p_values: np.ndarray, reading: Reading, figures: PeerFigures, untested: SecretDrift, spread: float
) -> SecretDrift:
    level, names = alarm_level(len(reading.estimates)), list(figures.columns)
    found = replace(
        untested,
        auc=reading.auc,
        auc_interval=reading.auc_interval,
        auc_with_trends=reading.auc_with_trends,
        p_value=float(p_values.min()),
        rows=figures.rows,
        estimates=reading.estimates.tolist(),
    )
    # The first entry is that of all columns together, and the last p-value is that of the risk.
    alone, p_alone = reading.correlations[0, 1:], p_values[1:-1]
    if p_values.min() <= level and reading.auc > 0.5 and reading.can_alarm:
        ranked = np.argsort(-alone, kind="stable")
        carrying = [place for place in ranked if p_alone[place] <= level] or list(ranked[:1])
        return replace(found, status=FAILED, columns=tuple(names[place] for place in carrying))
    if max(reading.auc, reading.auc_with_trends) >= _SUSPICIOUS_AUC or p_values.min() <= _SUSPICIOUS_P:
        return replace(found, reason="may-be-chance", suspects=_closest(figures, np.array(untested.values)))
    if spread < _LEAST_SPREAD * (group.band.high - group.band.low) / math.sqrt(12):
        return replace(found, reason="steady-secret")
    return replace(found, status=HELD)


def _closest(figures: PeerFigures, values: np.ndarray) -> tuple[str, ...]:
    """The columns with a figure that correlates with the secret nearly as well as the best one does."""
    truth = (values - values.mean()) / values.std()
    strengths = {
        name: float(np.max(np.abs(truth @ own) / np.maximum(own.std(axis=0), 1e-12)))
        for name, own in figures.columns.items()
    }
    ranked = sorted(strengths, key=lambda name: -strengths[name])[:_MOST_SUSPECTS]
    return tuple(name for name in ranked if strengths[name] >= 0.85 * strengths[ranked[0]])
