"""Every defense at every strength, audited on the same pools, by the same attacks, against one control."""

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxcpi.data.equal import check_equalizable
from jaxcpi.defenses.table import DEFENSES, check_name
from jaxcpi.errors import InputError
from jaxcpi.study.audit import Audited, audit_control, audit_defense
from jaxcpi.study.choice import Choice, choose
from jaxcpi.study.dealt import Dealt
from jaxcpi.study.protect import prefer, usefulness
from jaxcpi.verdict.result import Outcome


class Entrant(NamedTuple):
    defense: str
    strength: float | None = None
    form: str | None = None
    named: bool = False
    """Whether the user asked for it by name."""

    def choice(self) -> Choice:
        return choose(self.defense, self.strength, {"form": self.form} if self.form else None)


class Trial(NamedTuple):
    entrant: Entrant
    outcome: Outcome
    setup_seconds: float
    seconds: float
    """For the setup and the audit. Shadows and compiled programs count for the first trial that needs them."""


class Sweep(NamedTuple):
    trials: tuple[Trial, ...]
    """The control comes first."""
    skipped: tuple[tuple[Entrant, str], ...]

    @property
    def best(self) -> Trial:
        """As ``protect`` would choose. It need not have passed."""
        outcome = prefer([trial.outcome for trial in self.trials])
        return next(trial for trial in self.trials if trial.outcome is outcome)

    def on_frontier(self, trial: Trial) -> bool:
        """Whether no other trial both leaks less and does its task better."""
        leak, use = _leak(trial.outcome), usefulness(trial.outcome)
        return not any(_leak(other.outcome) < leak and usefulness(other.outcome) > use for other in self.trials)


def _leak(outcome: Outcome) -> float:
    return max(finding.leak.auc for finding in outcome.secrets)


def entrants(wanted: Sequence[str], quick: bool) -> list[Entrant]:
    """From texts like ``dp-sgd`` and ``dp-sgd=0.5,1``, or from none for every defense. The control always runs."""
    found = [Entrant("none")]
    for text in wanted or DEFENSES:
        if not isinstance(text, str):
            raise InputError(f"compare takes defenses by name, such as 'equalize' or 'dp-sgd=0.5,1', not {text!r}.")
        found += _read(text, quick, bool(wanted)) if text != "none" else ()
    for entrant in found:
        if entrant.named:
            entrant.choice()
    return list(dict.fromkeys(found))


def _read(text: str, quick: bool, named: bool) -> Iterator[Entrant]:
    name, equals, given = (part.strip() for part in text.partition("="))
    entry = DEFENSES[check_name(name)]
    if equals:
        try:
            strengths = [
                float(part.removesuffix("%")) / (100 if part.endswith("%") else 1) for part in given.split(",")
            ]
        except ValueError:
            raise InputError(f"Give strengths as numbers, as in {name}=0.2,0.4, and not {given!r}.") from None
        yield from (Entrant(name, strength, None, named) for strength in strengths)
    else:
        yield from (Entrant(name, strength, None, named) for strength in entry.strengths(quick) or (None,))
        yield from (Entrant(name, None, form, named) for form in entry.forms)


def compare(dealt: Dealt, field: Sequence[Entrant]) -> Sweep:
    """The field starts with the control."""
    dealt.progress("Comparing defenses", 0, len(field))
    start, control = time.perf_counter(), audit_control(dealt)
    trials, skipped = [Trial(field[0], control.outcome, 0.0, time.perf_counter() - start)], []
    for done, entrant in enumerate(field[1:], 1):
        dealt.progress("Comparing defenses", done, len(field))
        try:
            trials.append(_run(dealt, entrant, control))
        except InputError as error:
            skipped.append((entrant, str(error)))
    dealt.progress("Comparing defenses", len(field), len(field))
    return Sweep(tuple(trials), tuple(skipped))


def _run(dealt: Dealt, entrant: Entrant, control: Audited) -> Trial:
    entry = DEFENSES[entrant.defense]
    if entry.on_request and not entrant.named:
        raise InputError("It runs only when --defenses names it.")
    if entry.needs_network and dealt.trainer.network is None:
        raise InputError("It changes a network's gradients or weights, so it does not apply to an estimator.")
    if entry.proof:
        dealt.require_proof()
        check_equalizable(dealt.dataset.groups, dealt.dataset.cell)
    choice, start = entrant.choice(), time.perf_counter()
    built = dealt.build(choice)
    setup = time.perf_counter() - start
    return Trial(entrant, audit_defense(dealt, built, control), setup, time.perf_counter() - start)
