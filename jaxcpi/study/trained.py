"""What the audit's attacker reads from the answers of one model that is already trained."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxcpi.attacks.answers import answers as natural_answers
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.fleet.mesh import join
from jaxcpi.study.audit import audited_control
from jaxcpi.study.lab import Lab
from jaxcpi.study.observe import views_for

_UNUSUAL = 1.25


class Estimate(NamedTuple):
    rate: float
    interval: tuple[float, float]
    """It holds 90% of the true rates, among the third of the victims whose estimates are nearest to this one."""
    unusual: bool
    """Whether the model's answers lie clearly farther from the audited models' mean than any of theirs do."""


def estimate_rates(lab: Lab, answers: Sequence[np.ndarray]) -> list[Estimate]:
    """From the model's answers to each secret's queries, [variants, queries, classes]."""
    control, estimates = audited_control(lab), []
    for secret, (lineup, given) in enumerate(zip(control.lineups, answers, strict=True)):
        viewing = Viewing(lab.key("trained"), Viewer(views_for(lab.access), None), lab.queries[secret])
        views = join(stream_views(viewing, [given[None]], lab.mesh))
        rate = float(lineup.reading.estimate(lineup.score(views)[lineup.informed][lineup.attack])[0])

        victims = control.outcome.secrets[secret].estimates
        gaps = np.abs(np.array(victims["estimate"]) - rate)
        low, high = np.quantile(np.array(victims["rate"])[gaps <= np.quantile(gaps, 1 / 3)], (0.05, 0.95))

        usual, own = (each[view_name(natural_answers)] for each in (control.selection.views[secret], views))
        spreads, distance = (np.sqrt(((each - usual.mean(axis=0)) ** 2).mean(axis=(1, 2))) for each in (usual, own))
        estimates.append(Estimate(rate, (float(low), float(high)), bool(distance[0] > _UNUSUAL * spreads.max())))
    return estimates
