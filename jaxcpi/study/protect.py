"""Choosing a defense by its audit, and training the model to share."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxcpi.data.dataset import outside_band
from jaxcpi.data.equal import check_equalizable
from jaxcpi.errors import InputError
from jaxcpi.study.audit import audit_defense
from jaxcpi.study.choice import Choice, choose
from jaxcpi.study.lab import Lab
from jaxcpi.study.result import Outcome, Utility
from jaxcpi.study.shared_model import SharedModel, train_shared

PRICE_OF_PROOF = 0.01
"""How much more task AUC a proof may cost than a defense that merely passed the audit."""


class Protection(NamedTuple):
    outcome: Outcome
    tried: tuple[Outcome, ...]
    model: SharedModel | None
    """None if the choice was left to jaxcpi, and no defense passed."""
    model_utility: Utility | None


def candidates(lab: Lab, choice: Choice | None) -> list[Choice]:
    """The defenses to try. Refuses, before any training, a table that they cannot protect."""
    if fault := outside_band(lab.dataset.groups):
        raise InputError(f"{fault} Give a band that holds it, with --between.")
    # The paper's form of dshare makes the leak worse for an informed attacker. See docs/defenses.md.
    races = [choose("dshare", changes={"form": "fleet"})] if lab.settings.estimator is None else []
    choices = [choice] if choice else [choose("equalize"), *races]
    if any(each.proof for each in choices):
        check_equalizable(lab.dataset.groups, lab.dataset.cell)
    return choices


def usefulness(outcome: Outcome) -> float:
    return outcome.utility.accuracy if outcome.utility.auc is None else outcome.utility.auc


def prefer(outcomes: Sequence[Outcome]) -> Outcome:
    """The most useful defense that passes, with the proof favored. If none passes, the one that leaks least."""
    passing = [outcome for outcome in outcomes if outcome.passes]
    if not passing:
        return min(outcomes, key=lambda outcome: outcome.headline.leak.auc)
    return max(passing, key=lambda o: (usefulness(o) + PRICE_OF_PROOF * o.proof, o.proof))


def protect(lab: Lab, choice: Choice | None) -> Protection:
    """``choice`` is None for ``auto``."""
    builds = [lab.build(each) for each in candidates(lab, choice)]
    if any(built.defense.answers is not None for built in builds):
        raise InputError("This defense changes a model's answers, which a shared file cannot hold. Use it with audit.")
    tried = tuple(audit_defense(lab, built) for built in builds)
    best = prefer(tried)
    if choice is None and not best.passes:
        return Protection(best, tried, None, None)
    return Protection(best, tried, *train_shared(lab, builds[tried.index(best)]))
