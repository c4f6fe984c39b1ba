"""Choosing a defense by its audit, and training the model to share."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxcpi.data.equal import check_equalizable
from jaxcpi.data.groups import outside_band
from jaxcpi.errors import InputError
from jaxcpi.formats.release import Release
from jaxcpi.formats.share import Share, write_share
from jaxcpi.study.audit import audit_control, audit_defense
from jaxcpi.study.choice import Choice, choose
from jaxcpi.study.cost import price_of, yardstick_of
from jaxcpi.study.dealt import Dealt
from jaxcpi.study.setup import Setup
from jaxcpi.study.shared_model import train_shared
from jaxcpi.verdict.result import Outcome, Price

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
    rows: int = 0
    """How many the model was trained on."""
    price: Price | None = None


def candidates(setup: Setup, choice: Choice | None) -> list[Choice]:
    """The defenses to try. Refuses, before any training, a table that they cannot protect."""
    if fault := outside_band(setup.dataset.groups):
        raise InputError(f"{fault} Give a band that holds it, with --between.")
    # The paper's form of dshare makes the leak worse for an informed attacker. See docs/defenses.md.
    races = [choose("dshare", changes={"form": "fleet"})] if setup.trainer.network is not None else []
    choices = [choice] if choice else [choose("equalize"), *races]
    if any(each.proof for each in choices):
        check_equalizable(setup.dataset.groups, setup.dataset.cell)
        setup.require_proof()
    return choices


def usefulness(outcome: Outcome) -> float:
    return outcome.utility.worth


def prefer(outcomes: Sequence[Outcome], worth: Callable[[Outcome], float] = usefulness) -> Outcome:
    """The most useful defense that passes, with the proof favored. If none passes, the one that leaks least."""
    passing = [outcome for outcome in outcomes if outcome.passes]
    if not passing:
        return min(outcomes, key=lambda outcome: outcome.headline.leak.auc)
    return max(passing, key=lambda o: (worth(o) + PRICE_OF_PROOF * o.proof, o.proof))


def protect(dealt: Dealt, choice: Choice | None) -> Protection:
    """``choice`` is None for ``auto``."""
    first, *others = candidates(dealt, choice)
    built = dealt.build(first)
    if built.defense.answers is not None:
        raise InputError("This defense changes a model's answers, which a shared file cannot hold. Use it with audit.")
    control, yardstick = audit_control(dealt), yardstick_of(dealt)
    trials = {built: (audit_defense(dealt, built, control), price_of(dealt, built, yardstick))}
    # No defense does its task better than none, so a cheap proof cannot be beaten.
    if not trials[built][0].passes or trials[built][1].cost[0].value > PRICE_OF_PROOF:
        for built in map(dealt.build, others):
            trials[built] = audit_defense(dealt, built, control), price_of(dealt, built, yardstick)
    tried, costs = (
        tuple(outcome for outcome, _ in trials.values()),
        {o.defense: p.cost[0].value for o, p in trials.values()},
    )
    best = prefer(tried, lambda outcome: -costs[outcome.defense])
    if choice is None and not best.passes:
        return Protection(True, control.outcome, best, tried, None)
    built = list(trials)[tried.index(best)]
    return Protection(choice is None, control.outcome, best, tried, *train_shared(dealt, built), trials[built][1])


def hand_over(folder: Path, dealt: Dealt, protection: Protection) -> Share | None:
    if protection.model is None:
        return None
    outcome = protection.outcome
    notes = [
        f"No training row has {name}, so take care with predictions for such rows."
        for name in outcome.details.get("left_out", ())
    ]
    if outcome.proof:
        notes.insert(
            0, "The training rows have the same mix at every value in the band, so no attack can tell the values apart."
        )
    card = {
        "secrets": [group.text for group in dealt.dataset.groups],
        "figures": [
            (group.figure, *map(group.band.show, (group.band.low, group.band.high))) for group in dealt.dataset.groups
        ],
        "defense": outcome.defense,
        "proof": outcome.proof,
        "verdict": outcome.verdict,
        "access": dealt.access,
        "epochs": dealt.recipe.epochs if dealt.trainer.network is not None else None,
        "notes": notes,
    }
    return write_share(folder, protection.model, dealt.dataset, card, _doubt(outcome, dealt.access))


def _doubt(outcome: Outcome, access: str) -> str | None:
    if outcome.proof:
        return None
    if access == "queries":
        return "the audit saw only its answers, and what it stores could give the share away"
    if stated := [finding.statement.name for finding in outcome.secrets if finding.statement]:
        return f"{stated[0]} would give the share away"
    return "it holds something that no attack could see" if outcome.unread or outcome.carried else None
