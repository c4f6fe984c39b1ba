"""How many models an audit trains on each pool, stage by stage, and what lets it stop after each stage."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxcpi.data.pools import BLOCKS, ROLES, apart
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.session.defense_choice import DefenseChoice

_GROWTH = 3
_SMALLEST_OF_MANY = 48
# Models on each pool. A stored statement shows among very few, and more are affordable where they are cheap.
_STATEMENT_CHECK, _CHEAP_STATEMENT_CHECK = 8, 32
# Twins share a rate, and a Fibonacci number of rates, such as 21, covers a band most evenly.
_EARLY_LOOKS = (42, 110)
_EARLY_LOOKS_BESIDE_PROOF, _CHEAP_EARLY_LOOKS_BESIDE_PROOF = (16, 42, 110), (110, 178)
_LARGEST_LOOK = 0.6
"""As a share of the standard stage. A larger one would save too little."""

Counts = dict[str, int]
"""Models by fleet. They are always a fleet's first ones."""


class Purpose(Enum):
    """What an audit's result is used for. That decides how few models may be enough."""

    MEASURE = auto()
    """Its attackers or its figures are used further, as in a comparison of defenses, so it has its usual size."""
    VERDICT = auto()
    """Its verdict is the answer. Models that are slow to train stop at a clear leak."""
    PROOF = auto()
    """A proof is the answer. Undefended models only show that it is needed, and defended ones only check the code."""


class StopOn(Enum):
    VERDICT = auto()
    """Any verdict that more models would not change."""
    EXACT_STATEMENT = auto()
    CLEAR_LEAK = auto()
    """An exact statement, or a leak that passes the stricter test of ``jaxcpi.verdict.sequential``."""
    NO_ALARM = auto()
    """Anything but a leak. This is for models under a proof, whose selected rows are attacked separately."""


class Stage(NamedTuple):
    fit: Counts
    """The models that attacks are fitted on, to be scored on another pool."""
    choose: Counts
    """The models on which the headline is chosen, among attacks that were fitted on other rows again."""
    score: Counts
    stop_on: StopOn = StopOn.VERDICT

    def models(self, role: str) -> int:
        scored = self.score.get(role, 0)
        return max(scored, self.fit[role], self.choose[role]) if apart(role, self.score) else scored

    @property
    def totals(self) -> dict[str, int]:
        """The shadows and selection models of one attacker, and all victims."""
        shadows, selection = (
            sum(counts[role] for role in apart("victims", counts)) for counts in (self.fit, self.choose)
        )
        return {"shadows": shadows, "selection": selection, "victims": sum(self.score.values())}


def stages_for(plan: AuditPlan, choice: DefenseChoice, purpose: Purpose = Purpose.MEASURE) -> list[Stage]:
    """Each is taken only if the one before leaves the verdict open."""
    settings, usual, cheap = plan.settings, plan.sizes.models, plan.trainer.sizes.cheap
    if not plan.crossed and plan.sizes.format_1_models:
        given = (settings.shadows, settings.selection, settings.victims)
        sizes = zip(ROLES, given, plan.sizes.format_1_models, strict=True)
        counts = {role: own or default for role, own, default in sizes}
        return [Stage(counts, counts, {"victims": _paired(counts["victims"])})]
    if settings.victims is not None or settings.all_attacks:
        purpose = Purpose.MEASURE
    fleets = tuple(BLOCKS) if purpose is not Purpose.PROOF and _affords_many(plan, choice) else ROLES
    # A defense that learns has seen the victims' pool, so no attacker may have it.
    scored, others = ROLES[2:] if choice.learns else fleets, len(apart("victims", fleets))
    usual = usual if fleets is ROLES else 32 * round(usual * 3 / 10 / 32)

    def stage(models: int, stop_on: StopOn = StopOn.VERDICT) -> Stage:
        fit, choose = (_paired(own / others) if own else models for own in (settings.shadows, settings.selection))
        pairs = _paired(settings.victims or len(fleets) * models) // 2
        score = {role: 2 * len(range(place, pairs, len(scored))) for place, role in enumerate(scored)}
        return Stage(dict.fromkeys(fleets, fit), dict.fromkeys(fleets, choose), score, stop_on)

    if settings.victims is not None or plan.larger:
        return [stage(usual)]
    fewest = _fewest_rates(plan)
    if choice.has_proof:
        # These models have no twins, so half as many have as many different rates.
        full = [stage(usual // 2), stage(_GROWTH * usual // 2)]
        few = max(fewest, _CHEAP_STATEMENT_CHECK if cheap else _STATEMENT_CHECK)
        return [stage(few, StopOn.NO_ALARM), *full] if purpose is Purpose.PROOF and few < usual // 2 else full
    looks, stop_on = _early_looks(plan, choice, purpose)
    early = [stage(models, stop_on) for models in looks if 2 * fewest <= models < _LARGEST_LOOK * usual]
    return [*early, stage(usual), stage(_GROWTH * usual)]


def _early_looks(plan: AuditPlan, choice: DefenseChoice, purpose: Purpose) -> tuple[tuple[int, ...], StopOn]:
    cheap = plan.trainer.sizes.cheap
    if purpose is Purpose.PROOF and choice.name == "none":
        return _CHEAP_EARLY_LOOKS_BESIDE_PROOF if cheap else _EARLY_LOOKS_BESIDE_PROOF, StopOn.CLEAR_LEAK
    if purpose is Purpose.MEASURE:
        return () if cheap or plan.access == "queries" else _EARLY_LOOKS[:1], StopOn.EXACT_STATEMENT
    return () if cheap else _EARLY_LOOKS, StopOn.CLEAR_LEAK


def _fewest_rates(plan: AuditPlan) -> int:
    """How many rates a pool needs to cover every band, with a few between any two neighboring thresholds."""
    evenly, bands = (np.arange(1000) + 0.5) / 1000, plan.dataset.bands
    rarest = min(np.unique(band.classify(band.sample(evenly)), return_counts=True)[1].min() for band in bands) / 1000
    return 8 * math.ceil(max(4 * len(bands), 3 / rarest) / 8)


def _affords_many(plan: AuditPlan, choice: DefenseChoice) -> bool:
    """Fifteen fleets average over the luck of one split, but each needs attacks of its own, and models to fit them."""
    settings = plan.settings
    each = ((settings.shadows, 6), (settings.selection, 6), (settings.victims, len(BLOCKS)))
    enough = all(given is None or given >= _SMALLEST_OF_MANY * fleets for given, fleets in each)
    return (
        enough and not plan.larger and choice.name == "none" and plan.trainer.sizes.cheap and not settings.all_attacks
    )


def _paired(models: float) -> int:
    return 2 * math.ceil(models / 2)
