"""Every defense at every strength, audited on the same pools, by the same attacks, against one control."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxcpi.defenses.registry import DEFENSES, check_name
from jaxcpi.errors import InputError
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.audit.run import AuditRun, audit_control, audit_defense
from jaxcpi.study.protect.program import prefer, utility_of_outcome
from jaxcpi.study.session.defense_choice import DefenseChoice, choose
from jaxcpi.verdict.result import Outcome


class Candidate(NamedTuple):
    defense: str
    strength: float | None = None
    form: str | None = None
    named: bool = False
    """Whether the user asked for it by name."""

    def choice(self) -> DefenseChoice:
        return choose(self.defense, self.strength, {"form": self.form} if self.form else None)


class CandidateResult(NamedTuple):
    candidate: Candidate
    outcome: Outcome
    setup_seconds: float
    seconds: float
    """For the setup and the audit. Shadows and compiled programs count for the first trial that needs them."""


class ComparedDefenses(NamedTuple):
    trials: tuple[CandidateResult, ...]
    """The control comes first."""
    skipped: tuple[tuple[Candidate, str], ...]

    @property
    def best(self) -> CandidateResult:
        """As ``protect`` would choose. It need not have passed."""
        outcome = prefer([trial.outcome for trial in self.trials])
        return next(trial for trial in self.trials if trial.outcome is outcome)

    def on_frontier(self, trial: CandidateResult) -> bool:
        """Whether no other trial both leaks less and does its task better."""
        leak, use = _leak(trial.outcome), utility_of_outcome(trial.outcome)
        return not any(_leak(other.outcome) < leak and utility_of_outcome(other.outcome) > use for other in self.trials)


def _leak(outcome: Outcome) -> float:
    return max(finding.leak.auc for finding in outcome.secrets)


def parse_candidates(wanted: Sequence[str], quick: bool) -> list[Candidate]:
    """From texts like ``dp-sgd`` and ``dp-sgd=0.5,1``, or from none for every defense. The control always runs."""
    found = [Candidate("none")]
    for text in wanted or DEFENSES:
        if not isinstance(text, str):
            raise InputError(f"compare takes defenses by name, such as 'equalize' or 'dp-sgd=0.5,1', not {text!r}.")
        found += _read(text, quick, bool(wanted)) if text != "none" else ()
    for candidate in found:
        if candidate.named:
            candidate.choice()
    return list(dict.fromkeys(found))


def _read(text: str, quick: bool, named: bool) -> Iterator[Candidate]:
    name, equals, given = (part.strip() for part in text.partition("="))
    entry = DEFENSES[check_name(name)]
    if equals:
        try:
            strengths = [
                float(part.removesuffix("%")) / (100 if part.endswith("%") else 1) for part in given.split(",")
            ]
        except ValueError:
            raise InputError(f"Give strengths as numbers, as in {name}=0.2,0.4, and not {given!r}.") from None
        yield from (Candidate(name, strength, None, named) for strength in strengths)
    else:
        yield from (Candidate(name, strength, None, named) for strength in entry.strengths(quick) or (None,))
        yield from (Candidate(name, None, form, named) for form in entry.forms)


def compare(plan: AuditPlan, runtime: Runtime, field: Sequence[Candidate]) -> ComparedDefenses:
    """The field starts with the control."""
    runtime.progress("Comparing defenses", 0, len(field))
    start, control = time.perf_counter(), audit_control(plan, runtime)
    trials, skipped = [CandidateResult(field[0], control.outcome, 0.0, time.perf_counter() - start)], []
    for done, candidate in enumerate(field[1:], 1):
        runtime.progress("Comparing defenses", done, len(field))
        try:
            trials.append(_run(plan, runtime, candidate, control))
        except InputError as error:
            skipped.append((candidate, str(error)))
    runtime.progress("Comparing defenses", len(field), len(field))
    return ComparedDefenses(tuple(trials), tuple(skipped))


def _run(plan: AuditPlan, runtime: Runtime, candidate: Candidate, control: AuditRun) -> CandidateResult:
    entry = DEFENSES[candidate.defense]
    if entry.on_request and not candidate.named:
        raise InputError("It runs only when --defenses names it.")
    if entry.needs_network and not plan.trainer.capabilities.gradient_steps:
        raise InputError("It changes a network's gradients or weights, so it does not apply to an estimator.")
    choice, start = candidate.choice(), time.perf_counter()
    plan.require_proof(choice)
    built = plan.build(runtime, choice)
    setup = time.perf_counter() - start
    return CandidateResult(candidate, audit_defense(plan, runtime, built, control), setup, time.perf_counter() - start)
