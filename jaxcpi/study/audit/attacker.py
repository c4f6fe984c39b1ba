"""Every attack, fitted and chosen on some fleets, to be scored on one that shares no row with them."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcpi.attacks.registry import ATTACKS, COMBINATION, USUALLY_STRONGEST, load_attack
from jaxcpi.attacks.statements import Suspect, stored_numbers, suspect
from jaxcpi.attacks.views import view_name
from jaxcpi.data.pools import apart
from jaxcpi.fleet.backend import Backend, backend_of, default_backend
from jaxcpi.fleet.mesh import count, join, select
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.audit.observe import FleetViews, ViewSample
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.audit.stages import Stage
from jaxcpi.study.session.defense_choice import DefenseChoice
from jaxcpi.threads import on_cores
from jaxcpi.verdict.headline import Blend, ScoreCalibration, blend, calibrate, choose_headline, standardized

Scores = dict[str, np.ndarray]
States = dict[str, Any]
_CPU_SCORED_AT_ONCE = 64


class Attacker(NamedTuple):
    """The fitted attacks on one secret, for the victims of one pool. None of them has seen that pool's rows."""

    states: States
    """Fitted on all the other fleets, which teaches it to ignore the quirks of each one's rows."""
    singles: dict[str, States]
    """Fitted on each of those fleets alone."""
    blend: Blend
    readings: dict[str, ScoreCalibration]
    suspect: Suspect | None
    """The stored number that follows the rate best."""

    def score(self, views: dict[str, Any]) -> Scores:
        scores = _score_each(self.states, views)
        return {COMBINATION: self.blend(scores), **scores}


class AttackerSet(NamedTuple):
    """The attackers of one pool's victims, and the attack that will head the report."""

    attackers: dict[bool, Attacker]
    """By whether they are informed. Without a defense there is only the informed one."""
    attack: str
    informed: bool
    reading: ScoreCalibration

    def score(self, views: dict[str, Any]) -> dict[bool, Scores]:
        return {informed: attacker.score(views) for informed, attacker in self.attackers.items()}


def fit_attackers(
    plan: AuditPlan,
    runtime: Runtime,
    secret: int,
    choice: DefenseChoice,
    stage: Stage,
    fleets: Mapping[str, FleetViews],
    control: Mapping[str, AttackerSet] | None,
    attacks: tuple[str, ...] | None = None,
) -> dict[str, AttackerSet]:
    """For each pool that is scored. An informed attacker may also reuse an unaware attack of ``control``, backward.

    ``attacks`` replaces the plan's own, where the fleets' views are not those of models.
    """
    group, names = plan.dataset.groups[secret], attacks or plan.attacks(choice)
    title = f"Fitting attacks on {group.text}" + (f" ({choice.name})" if control else "")
    others = {scored: apart(scored, fleets) for scored in stage.score}
    wanted = list(dict.fromkeys([*((role,) for pair in others.values() for role in pair), *others.values()]))
    backend = backend_of(runtime.mesh)
    fitted: dict[tuple[str, ...], States] = {}
    suspects: dict[tuple[str, ...], Suspect] = {}

    def fit(roles: tuple[str, ...]) -> None:
        views, rates = join(fleets[role].first(secret, stage.fit[role]) for role in roles)
        shadows = _without_copies(ViewSample(views, rates))
        fitted[roles] = {name: _fit(plan, backend, name, shadows, group.band.thresholds) for name in names}
        if len(roles) > 1 and "statements" in names:
            suspects[roles] = suspect(views[view_name(stored_numbers)], rates.astype(float))

    runtime.progress(title, 0, len(wanted))
    for done, _ in enumerate(on_cores(fit, wanted), 1):
        runtime.progress(title, done, len(wanted))
    attacker_sets = {}
    for scored, roles in others.items():
        samples = {role: fleets[role].first(secret, stage.choose[role]) for role in roles}
        singles = {role: fitted[role,] for role in roles}
        scores, rates = _crossed(singles, samples)
        mix = blend(scores, rates, USUALLY_STRONGEST)
        scores = {COMBINATION: mix(scores), **scores}
        readings = {name: calibrate(values, rates, group.band) for name, values in scores.items()}
        attackers = {True: Attacker(fitted[roles], singles, mix, readings, suspects.get(roles))}
        candidates = {(name, True): values for name, values in scores.items()}
        if control is not None:
            attackers[False] = unaware = control[scored].attackers[True]
            scores = _crossed(unaware.singles, samples)[0]
            candidates |= {(name, False): each for name, each in {COMBINATION: unaware.blend(scores), **scores}.items()}
        reversible = [candidate for candidate in candidates if not candidate[1]]
        best = choose_headline(candidates, rates, group.band, (COMBINATION, True), reversible)
        attacker_sets[scored] = AttackerSet(
            attackers, *best, calibrate(candidates[best], rates, group.band, best in reversible)
        )
    return attacker_sets


def _without_copies(shadows: ViewSample) -> ViewSample:
    """Twins are one model where the seed does not matter. Cross-validation would then test on what it trained on."""
    if all(np.array_equal(leaf[::2], leaf[1::2]) for leaf in jax.tree.leaves(shadows)):
        return ViewSample(*select(tuple(shadows), slice(None, None, 2)))
    return shadows


def _fit(plan: AuditPlan, backend: Backend, name: str, shadows: ViewSample, cuts: tuple[float, ...]) -> Any:
    attack = load_attack(name)
    views = shadows.views[view_name(attack.view)]
    # An attack computes where its views are. The search for statements needs the host's double precision.
    widest = max(leaf[0].size for leaf in jax.tree.leaves(views))
    if name != "statements" and backend.fits_on_device(len(shadows.rates), widest):
        views = jax.device_put(views)
    return attack.fit(plan.key(f"attack {name}"), views, shadows.rates, cuts)


def _crossed(singles: Mapping[str, States], samples: Mapping[str, ViewSample]) -> tuple[Scores, np.ndarray]:
    """Each fleet's models, as the attacks that were fitted on other rows score them, and their rates."""
    parts = [
        ({name: standardized(each) for name, each in _score_each(singles[own], samples[other].views).items()}, other)
        for other in samples
        for own in apart(other, samples)
    ]
    scores = {name: np.concatenate([part[name] for part, _ in parts]) for name in parts[0][0]}
    return scores, np.concatenate([samples[other].rates for _, other in parts], dtype=float)


def _score_each(states: States, views: dict[str, Any]) -> Scores:
    models, scores = count(views), {}
    for name, state in states.items():
        attack = load_attack(name)
        own = views[view_name(attack.view)]
        # In padded chunks of one size, so that fleets of any size share a slow attack's compiled program.
        size = models
        if ATTACKS[name].slow:
            size = default_backend().batch_size(_CPU_SCORED_AT_ONCE, models, partial(_working_bytes, own))
        chunks = (select(own, np.arange(start, start + size) % models) for start in range(0, models, size))
        scores[name] = np.concatenate([attack.score(state, chunk) for chunk in chunks], dtype=float)[:models]
        if not np.isfinite(scores[name]).all():
            raise FloatingPointError(f"The attack {name} gave scores that are not finite.")
    return scores


def _working_bytes(views: Any) -> int:
    """Of scoring one model: its view, and a network's activations on it."""
    return 16 * sum(leaf[0].nbytes for leaf in jax.tree.leaves(views))
