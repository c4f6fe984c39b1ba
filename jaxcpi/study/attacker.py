"""Every attack, fitted on one fleet of shadows and scored on others."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcpi.attacks.table import COMBINATION, USUALLY_STRONGEST, load_attack
from jaxcpi.attacks.views import view_name
from jaxcpi.fleet.mesh import count, select
from jaxcpi.study.dealt import Dealt
from jaxcpi.study.observe import Observed
from jaxcpi.verdict.selection import Blend, Reading, blend, calibrate

Scores = dict[str, np.ndarray]
_SCORED_AT_ONCE = 128


class Attacker(NamedTuple):
    """For one secret."""

    states: dict[str, Any]
    blend: Blend
    readings: dict[str, Reading]
    selection: Scores
    """Its scores of the selection models, which settled ``blend`` and ``readings``."""

    def score(self, views: dict[str, Any]) -> Scores:
        return _with_blend(_score_each(self.states, views), self.blend)


def fit_attacker(dealt: Dealt, secret: int, shadows: Observed, selection: Observed, stage: str) -> Attacker:
    band, names, states = dealt.dataset.bands[secret], dealt.attacks, {}
    for done, name in enumerate(names):
        dealt.progress(stage, done, len(names))
        attack = load_attack(name)
        views = shadows.views[secret][view_name(attack.view)]
        state = attack.fit(dealt.key(f"attack {name}"), views, shadows.rates[:, secret], band.thresholds)
        states[name] = jax.block_until_ready(state)
    scores, rates = _score_each(states, selection.views[secret]), selection.rates[:, secret].astype(float)
    mix = blend(scores, rates, USUALLY_STRONGEST)
    scores = _with_blend(scores, mix)
    dealt.progress(stage, len(names), len(names))
    return Attacker(states, mix, {name: calibrate(values, rates, band) for name, values in scores.items()}, scores)


def _with_blend(scores: Scores, mix: Blend) -> Scores:
    return {COMBINATION: mix(scores), **scores}


def _score_each(states: dict[str, Any], views: dict[str, Any]) -> Scores:
    # In padded chunks of one size, so that fleets of any size share each attack's compiled program.
    models, scores = count(views), {name: [] for name in states}  # type: ignore[var-annotated]
    for start in range(0, models, _SCORED_AT_ONCE):
        chunk = select(views, np.arange(start, start + _SCORED_AT_ONCE) % models)
        for name, state in states.items():
            attack = load_attack(name)
            scores[name].append(attack.score(state, chunk[view_name(attack.view)]))
    joined = {name: np.concatenate(parts, dtype=float)[:models] for name, parts in scores.items()}
    for name, values in joined.items():
        if not np.isfinite(values).all():
            raise FloatingPointError(f"The attack {name} gave scores that are not finite.")
    return joined
