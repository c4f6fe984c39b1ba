"""How many models an audit trains on each pool, and what each is used for, stage by stage."""

from typing import NamedTuple

from jaxcpi.data.pools import BLOCKS, ROLES, apart
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.session.defense_choice import DefenseChoice

_EARLY = 32
_GROWTH = 3
_SMALLEST_OF_MANY = 48

Counts = dict[str, int]
"""Models by fleet. They are always a fleet's first ones."""


class Stage(NamedTuple):
    fit: Counts
    """For an attacker who is scored on other rows to learn from."""
    choose: Counts
    """For that attacker to choose on, with attacks that were fitted on other rows again."""
    score: Counts
    early: bool = False
    """Whether it can end the audit only with an exact statement, which chance does not produce."""

    def models(self, role: str) -> int:
        attacks_others = bool(apart(role, self.score))
        return max(self.score.get(role, 0), attacks_others * max(self.fit[role], self.choose[role]))

    @property
    def totals(self) -> dict[str, int]:
        """The shadows and selection models of one attacker, and all victims."""
        shadows, selection = (
            sum(counts[role] for role in apart("victims", counts)) for counts in (self.fit, self.choose)
        )
        return {"shadows": shadows, "selection": selection, "victims": sum(self.score.values())}


def stages_for(plan: AuditPlan, choice: DefenseChoice) -> list[Stage]:
    """Each is taken only if the one before leaves the verdict open."""
    settings, usual = plan.settings, plan.sizes.models
    if not plan.crossed and plan.sizes.format_1_models:
        given = (settings.shadows, settings.selection, settings.victims)
        sizes = zip(ROLES, given, plan.sizes.format_1_models, strict=True)
        counts = {role: own or default for role, own, default in sizes}
        return [Stage(counts, counts, {"victims": _paired(counts["victims"])})]
    fleets = tuple(BLOCKS) if _affords_many(plan, choice) else ROLES
    # A defense that learns has seen the victims' pool, so no attacker may have it.
    scored, others = ROLES[2:] if choice.learns else fleets, len(apart("victims", fleets))
    usual = usual if fleets is ROLES else 32 * round(usual * 3 / 10 / 32)

    def stage(models: int, early: bool = False) -> Stage:
        fit, choose = (_paired(own / others) if own else models for own in (settings.shadows, settings.selection))
        pairs = _paired(settings.victims or len(fleets) * models) // 2
        score = {role: 2 * len(range(place, pairs, len(scored))) for place, role in enumerate(scored)}
        return Stage(dict.fromkeys(fleets, fit), dict.fromkeys(fleets, choose), score, early)

    if settings.victims is not None or plan.larger:
        return [stage(usual)]
    if choice.has_proof:
        # The audit only checks the code, and no twins are needed.
        return [stage(usual // 2), stage(usual * 3 // 2)]
    cheap = plan.trainer.sizes.cheap or plan.access == "queries" or usual <= 2 * _EARLY
    return [*[stage(_EARLY, early=True)] * (not cheap), stage(usual), stage(_GROWTH * usual)]


def _affords_many(plan: AuditPlan, choice: DefenseChoice) -> bool:
    """Fifteen fleets average over the luck of one deal, but each needs attacks of its own, and models to fit them."""
    settings = plan.settings
    each = ((settings.shadows, 6), (settings.selection, 6), (settings.victims, len(BLOCKS)))
    enough = all(given is None or given >= _SMALLEST_OF_MANY * fleets for given, fleets in each)
    return (
        enough and not plan.larger and choice.name == "none" and plan.trainer.sizes.cheap and not settings.all_attacks
    )


def _paired(models: float) -> int:
    return 2 * int(-(-models // 2))
