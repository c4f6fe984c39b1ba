"""Silence at a small size says nothing about a large one, so an audit that finds nothing goes on with larger models."""

import time
from dataclasses import replace
from typing import NamedTuple

from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.audit.run import AuditRun, audit_control
from jaxcpi.study.audit.stages import Purpose
from jaxcpi.study.session.time_estimate import in_words
from jaxcpi.verdict.result import Outcome
from jaxcpi.verdict.rule import INCONCLUSIVE, LEAKS, NO_LEAK

_STEP = 4
_MOST_STEPS = 3
_NEAR = 1.25
_FEWEST_MODELS = 64


class SizeSearch(NamedTuple):
    """The audit at the size that decided, and the outcomes of all sizes by their rows."""

    plan: AuditPlan
    control: AuditRun
    outcomes: dict[int, Outcome]


def audit_by_size(plan: AuditPlan, runtime: Runtime, purpose: Purpose) -> SizeSearch:
    began, control = time.monotonic(), audit_control(plan, runtime, purpose)
    outcomes, full, first = {plan.sizes.rows: control.outcome}, len(plan.dataset.y), plan
    steps = [] if plan.settings.quick or plan.settings.rows is not None else _steps(plan.sizes.rows, full)
    for rows in steps:
        if control.outcome.verdict == LEAKS or plan.violations:
            break
        pace = (time.monotonic() - began) / control.outcome.models["victims"] / plan.sizes.rows
        sizes = first.sizes._replace(
            rows=rows, models=max(_FEWEST_MODELS, first.sizes.models * 2 * first.sizes.rows // rows // 32 * 32)
        )
        wait = in_words(pace * 3 * sizes.models * rows)
        runtime.progress(f"No leak was found at {plan.sizes.rows:,} rows. Trying {rows:,} will take {wait}.", 0, 0)
        plan = replace(first, sizes=sizes, recipe=replace(first.recipe, rows=rows), larger=len(steps))
        del control  # Its views take memory that the next size needs.
        began, control = time.monotonic(), audit_control(plan, runtime, purpose)
        outcomes[rows] = control.outcome
    if steps and control.outcome.verdict != LEAKS:
        # Larger models than a pool can supply repeat its rows, so only the proof can then settle what is open.
        short = plan.sizes.rows * _NEAR < full
        findings = tuple(
            replace(each, verdict=NO_LEAK if each.verdict == NO_LEAK and not short else INCONCLUSIVE, to_settle=None)
            for each in control.outcome.secrets
        )
        verdict = INCONCLUSIVE if short else control.outcome.verdict
        control = control._replace(outcome=replace(control.outcome, secrets=findings, verdict=verdict))
    return SizeSearch(plan, control, outcomes)


def _steps(rows: int, full: int) -> list[int]:
    steps: list[int] = []
    while rows * _NEAR < full and len(steps) < _MOST_STEPS:
        steps.append(rows := full if rows * _STEP * _NEAR >= full else rows * _STEP)
    return steps
