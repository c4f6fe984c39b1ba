"""``protect``: choose a defense by its audit and its cost, then train and calibrate the model to share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jaxcpi.data.groups import MOST_CROSSED_SECRETS, outside_band
from jaxcpi.defenses.proof import Proof
from jaxcpi.errors import InputError
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.formats.release import Release
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.audit.run import audit_control, audit_defense, purpose_for
from jaxcpi.study.drift.evidence import examine_drift
from jaxcpi.study.partner.program import with_partner
from jaxcpi.study.protect.calibration import Prior, PriorShift, calibrate
from jaxcpi.study.protect.cost import PendingBaselines, cost_on_test, cost_on_twins
from jaxcpi.study.protect.held_out_table import HeldOutTable
from jaxcpi.study.protect.shared_model import train_shared
from jaxcpi.study.session.defense_choice import DefenseChoice, FittedDefense, choose
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.trainers.trainer import TrainingSet
from jaxcpi.verdict.result import CostEstimate, Outcome

PRICE_OF_PROOF = 0.01
"""How much more task AUC a proof may cost than a defense that merely passed the audit."""


class HandOverTerms(NamedTuple):
    """What the owner asks of the shared model, besides hiding the secrets."""

    priors: tuple[Prior, ...] = ()
    test: HeldOutTable | None = None
    test_name: str | None = None
    max_cost: float | None = None


class SharedModel(NamedTuple):
    release: Release
    training: TrainingSet
    shift: PriorShift | None


class Protection(NamedTuple):
    auto: bool
    """Whether the choice of the defense was left to jaxcpi."""
    terms: HandOverTerms
    control: Outcome
    outcome: Outcome
    tried: tuple[Outcome, ...]
    proof: Proof | None
    """That of the chosen defense, whether or not it held."""
    drift: dict[str, Any]
    """Keys of the report."""
    shared: SharedModel | None = None
    """None if the choice was left to jaxcpi, and no defense passed."""
    cost: CostEstimate | None = None

    @property
    def over_max_cost(self) -> bool:
        limit = self.terms.max_cost
        return limit is not None and self.cost is not None and self.cost.cost[0].value > limit

    @property
    def handed_over(self) -> SharedModel | None:
        return None if self.over_max_cost else self.shared


def candidates(experiment: Experiment, choice: DefenseChoice | None, terms: HandOverTerms) -> list[DefenseChoice]:
    """The defenses to try. Refuses, before any training, a table that they cannot protect."""
    if fault := outside_band(experiment.dataset.groups):
        raise InputError(f"{fault} Give a band that holds it, with --between.")
    # The paper's form of dshare makes the leak worse for an informed attacker. See docs/defenses.md.
    races = [choose("dshare", changes={"form": "fleet"})] if experiment.trainer.capabilities.gradient_steps else []
    if len(experiment.dataset.groups) > MOST_CROSSED_SECRETS:
        races = []
    if any(prior.given for prior in terms.priors):
        if choice and not choice.has_proof:
            raise InputError("--prior needs a defense with a proof, since only its mix of classes is public.")
        races = []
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


def protect(
    plan: AuditPlan,
    runtime: Runtime,
    choice: DefenseChoice | None,
    terms: HandOverTerms,
    pending: PendingBaselines | None,
) -> Protection:
    """``choice`` is None for ``auto``, and ``pending`` is None where the owner gave a table to test on."""
    first, *others = candidates(plan, choice, terms)
    built = plan.build(runtime, first)
    if built.defense.answers is not None:
        raise InputError("This defense changes a model's answers, which a shared file cannot hold. Use it with audit.")
    drift, control = examine_drift(plan), audit_control(plan, runtime, purpose_for(first))
    baselines = [] if pending is None else pending(runtime.progress)

    def evaluate(built: FittedDefense) -> _Trial:
        outcome = drift.applied_to(with_partner(plan, runtime, built, audit_defense(plan, runtime, built, control)))
        if terms.test is None:
            return _Trial(built, outcome, cost_on_twins(plan, built, terms.priors, baselines), None)
        shared = _shared_model(plan, built, terms)
        return _Trial(built, outcome, cost_on_test(plan, shared.release, terms.test), shared)

    trials = [evaluate(built)]
    # A proof is given up only if it is surely costly, and not for the noise of a few fits. No defense undoes a drift.
    if not drift.failed and (not trials[0].outcome.passes or trials[0].cost.cost[0].interval[0] > PRICE_OF_PROOF):
        trials += [evaluate(plan.build(runtime, other)) for other in others]
    tried = tuple(trial.outcome for trial in trials)
    costs = {trial.outcome.defense: trial.cost.cost[0].value for trial in trials}
    best = trials[tried.index(prefer(tried, lambda outcome: -costs[outcome.defense]))]
    protection = Protection(
        choice is None, terms, control.outcome, best.outcome, tried, best.defense.choice.proof, drift.fields
    )
    if choice is None and not best.outcome.passes:
        return protection
    return protection._replace(shared=best.shared or _shared_model(plan, best.defense, terms), cost=best.cost)


class _Trial(NamedTuple):
    defense: FittedDefense
    outcome: Outcome
    cost: CostEstimate
    shared: SharedModel | None
    """Only if the cost was measured on the shared model itself."""


def _shared_model(plan: AuditPlan, built: FittedDefense, terms: HandOverTerms) -> SharedModel:
    release, training = train_shared(plan, built)
    release, shift = calibrate(plan.trainer, training, release, terms.priors if built.choice.has_proof else ())
    return SharedModel(release, training, shift)
