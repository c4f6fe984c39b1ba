"""Checking a proof without training: an attack on the rows that the defense selects from many simulated tables.

A model is computed from its training rows, so it cannot tell more about the secret than they do (the data processing
inequality). The tables are the audit's own draws, and the rows come from the defense's own ``rows`` hook.
"""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, fields, replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.attacks.statements import stored_numbers
from jaxcpi.attacks.views import view_name
from jaxcpi.data.pools import ROLES
from jaxcpi.fleet.mesh import select
from jaxcpi.fleet.row_draws import draw_training_rows
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.formats.objects.place import Place
from jaxcpi.progress import Progress, silent
from jaxcpi.study.audit.attacker import AttackerSet, fit_attackers
from jaxcpi.study.audit.finding import judge
from jaxcpi.study.audit.observe import FleetViews
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.audit.row_statistics import RowStatistics
from jaxcpi.study.audit.stages import Stage
from jaxcpi.study.session.defense_choice import FittedDefense
from jaxcpi.verdict.result import AttackScore, Finding
from jaxcpi.verdict.rule import INCONCLUSIVE, LEAKS

SELECTED_ROWS = "selected-rows"
"""The attack's name in a report."""
# On each pool. The first stage gives an interval of about ±0.05, and the second is taken if that is inconclusive.
_TABLES = (384, 1536)
_ATTACKS = ("statements", "aligned")
_ROWS_AT_ONCE = 1_000_000


class RowCheck(NamedTuple):
    findings: list[Finding]
    """For each secret. Its victims are simulated tables."""
    statistics: int
    """How many the attacker read from each selection."""


class Selections(NamedTuple):
    statistics: RowStatistics
    tables: dict[str, FleetViews]
    """Those statistics of the selections from each pool's tables."""


def first_selections(plan: AuditPlan, built: FittedDefense) -> Selections:
    """What the attack's first stage reads. This uses one local device, so it can run while models train."""
    statistics = RowStatistics(plan.dataset, plan.generator("row statistics"))
    return Selections(statistics, _simulate(plan, silent, built, statistics, _TABLES[0], 0, {}))


def attack_selected_rows(
    plan: AuditPlan, runtime: Runtime, built: FittedDefense, first: Selections | None = None
) -> RowCheck:
    """The audit's own attacks on stored numbers, selection and interval, with statistics of the rows as the numbers."""
    statistics, tables = first or first_selections(plan, built)
    secrets, quiet = range(len(plan.dataset.groups)), replace(runtime, progress=silent)

    def place(column: int) -> Place:
        return Place("selected rows", "training set", statistics.names[column])

    def judged(secret: int, attackers: Mapping[str, AttackerSet], tables: Mapping[str, FleetViews]) -> Finding:
        victims = {role: each.first(secret, len(each.rates)) for role, each in tables.items()}
        finding = judge(plan, secret, attackers, victims, True, len(_TABLES), place).finding
        return replace(finding, leak=replace(finding.leak, attack=SELECTED_ROWS), to_settle=None)

    for size in _TABLES:
        tables = _simulate(plan, runtime.progress, built, statistics, size, 0, tables)
        counts = dict.fromkeys(ROLES, size)
        stage = Stage(counts, counts, counts)
        attackers = [fit_attackers(plan, quiet, s, built.choice, stage, tables, None, _ATTACKS) for s in secrets]
        findings = [judged(secret, attackers[secret], tables) for secret in secrets]
        if all(finding.verdict != INCONCLUSIVE for finding in findings):
            break
    if any(finding.verdict == LEAKS for finding in findings):
        # As with models, an alarm against a proof counts only if it comes again.
        fresh = _simulate(plan, runtime.progress, built, statistics, size, 1, {})
        findings = [
            replace(judged(secret, attackers[secret], fresh), first_run=each.leak) if each.verdict == LEAKS else each
            for secret, each in enumerate(findings)
        ]
    return RowCheck(findings, len(statistics.names))


def _simulate(
    plan: AuditPlan,
    progress: Progress,
    built: FittedDefense,
    statistics: RowStatistics,
    size: int,
    run: int,
    before: Mapping[str, FleetViews],
) -> dict[str, FleetViews]:
    """The statistics of ``size`` selections on each pool. ``before`` has the first ones."""
    title, found = f"Selecting rows from simulated tables ({built.choice.name})", {}
    for place, role in enumerate(ROLES):
        progress(title, place * size, len(ROLES) * size)
        job, members = plan.fleet_plan(role, built.defense, size, run, twins=False)
        known = [before[role].views[0][view_name(stored_numbers)]] if role in before else []
        draws = draw_training_rows(job, select(members, slice(sum(map(len, known)), None)))
        numbers = np.concatenate([*known, *map(statistics, _batches(draws, _ROWS_AT_ONCE // plan.recipe.rows + 1))])
        views = [{view_name(stored_numbers): numbers}] * len(plan.dataset.groups)
        found[role] = FleetViews(np.asarray(members.rates), views, None)
    progress(title, len(ROLES) * size, len(ROLES) * size)
    return found


def _batches(items: Iterator[Any], size: int) -> Iterator[list[Any]]:
    while batch := list(islice(items, size)):
        yield batch


def combine(on_rows: Finding, on_models: Finding, few_models: bool) -> Finding:
    """A leak in either is the verdict. Otherwise the rows decide, unless there were models enough for a verdict."""
    score = AttackScore(**{field.name: getattr(on_rows.leak, field.name) for field in fields(AttackScore)})
    rows_decide = on_models.verdict != LEAKS and (few_models or on_rows.verdict == LEAKS)
    return replace(on_rows if rows_decide else on_models, attacks=(*on_models.attacks, score), where=on_models.where)


def proof_check_of(rows: RowCheck, on_models: list[Finding]) -> dict[str, Any]:
    """The report's account of what was checked."""
    return {
        "tables": rows.findings[0].leak.victims,
        "statistics": rows.statistics,
        "models": on_models[0].leak.victims,
        "secrets": [
            {
                "secret": on_rows.secret,
                "rows": {"verdict": on_rows.verdict, "leak": asdict(on_rows.leak)},
                "models": {"verdict": own.verdict, "leak": asdict(own.leak)},
            }
            for on_rows, own in zip(rows.findings, on_models, strict=True)
        ],
    }
