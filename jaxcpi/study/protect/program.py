"""Choosing a defense by its audit, and training the model to share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxcpi.data.groups import outside_band
from jaxcpi.errors import InputError
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.formats.release import Release
from jaxcpi.share.folder import Share, write_share
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.audit.run import audit_control, audit_defense
from jaxcpi.study.protect.cost import baseline_of, estimate_cost
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import DefenseChoice, choose
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.verdict.result import CostEstimate, Outcome

PRICE_OF_PROOF = 0.01
"""How much more task AUC a proof may cost than a defense that merely passed the audit."""


class Protection(NamedTuple):
    auto: bool
    """Whether the choice of the defense was left to jaxcpi."""
    control: Outcome
    outcome: Outcome
    tried: tuple[Outcome, ...]
    model: Release | None
    """None if the choice was left to jaxcpi, and no defense passed."""
    guarantee: str | None = None
    rows: int = 0
    """How many the model was trained on."""
    price: CostEstimate | None = None


def candidates(experiment: Experiment, choice: DefenseChoice | None) -> list[DefenseChoice]:
    """The defenses to try. Refuses, before any training, a table that they cannot protect."""
    if fault := outside_band(experiment.dataset.groups):
        raise InputError(f"{fault} Give a band that holds it, with --between.")
    # The paper's form of dshare makes the leak worse for an informed attacker. See docs/defenses.md.
    races = [choose("dshare", changes={"form": "fleet"})] if experiment.trainer.capabilities.gradient_steps else []
    choices = [choice] if choice else [choose("equalize"), *races]
    for each in choices:
        experiment.require_proof(each)
    return choices


def utility_of_outcome(outcome: Outcome) -> float:
    return outcome.utility.utility_score


def prefer(outcomes: Sequence[Outcome], utility_score: Callable[[Outcome], float] = utility_of_outcome) -> Outcome:
    """The most useful defense that passes, with the proof favored. If none passes, the one that leaks least."""
    passing = [outcome for outcome in outcomes if outcome.passes]
    if not passing:
        return min(outcomes, key=lambda outcome: outcome.headline.leak.auc)
    return max(passing, key=lambda o: (utility_score(o) + PRICE_OF_PROOF * o.proof, o.proof))


def protect(plan: AuditPlan, runtime: Runtime, choice: DefenseChoice | None) -> Protection:
    """``choice`` is None for ``auto``."""
    first, *others = candidates(plan, choice)
    built = plan.build(runtime, first)
    if built.defense.answers is not None:
        raise InputError("This defense changes a model's answers, which a shared file cannot hold. Use it with audit.")
    control, baseline = audit_control(plan, runtime), baseline_of(plan, runtime)
    trials = {built: (audit_defense(plan, runtime, built, control), estimate_cost(plan, built, baseline))}
    # No defense does its task better than none, so a cheap proof cannot be beaten.
    if not trials[built][0].passes or trials[built][1].cost[0].value > PRICE_OF_PROOF:
        for built in (plan.build(runtime, other) for other in others):
            trials[built] = audit_defense(plan, runtime, built, control), estimate_cost(plan, built, baseline)
    tried, costs = (
        tuple(outcome for outcome, _ in trials.values()),
        {o.defense: p.cost[0].value for o, p in trials.values()},
    )
    best = prefer(tried, lambda outcome: -costs[outcome.defense])
    if choice is None and not best.passes:
        return Protection(True, control.outcome, best, tried, None)
    built = list(trials)[tried.index(best)]
    model, rows = train_shared(plan, built)
    guarantee = built.choice.proof.guarantee if built.choice.proof and best.proof else None
    return Protection(choice is None, control.outcome, best, tried, model, guarantee, rows, trials[built][1])


def hand_over(folder: Path, plan: AuditPlan, protection: Protection) -> Share | None:
    if protection.model is None:
        return None
    outcome = protection.outcome
    notes = [
        f"No training row has {name}, so take care with predictions for such rows."
        for name in outcome.details.get("left_out", ())
    ]
    if protection.guarantee:
        notes.insert(0, protection.guarantee)
    card = {
        "secrets": [group.text for group in plan.dataset.groups],
        "figures": [
            (group.figure, *map(group.band.show, (group.band.low, group.band.high))) for group in plan.dataset.groups
        ],
        "defense": outcome.defense,
        "proof": outcome.proof,
        "verdict": outcome.verdict,
        "access": plan.access,
        "epochs": plan.recipe.epochs if plan.trainer.capabilities.gradient_steps else None,
        "notes": notes,
    }
    return write_share(folder, protection.model, plan.dataset, card, _doubt(outcome, plan.access))


def _doubt(outcome: Outcome, access: str) -> str | None:
    if outcome.proof:
        return None
    if access == "queries":
        return "the audit saw only its answers, and what it stores could give the share away"
    if stated := [finding.statement.name for finding in outcome.secrets if finding.statement]:
        return f"{stated[0]} would give the share away"
    return "it holds something that no attack could see" if outcome.unread or outcome.carried else None
