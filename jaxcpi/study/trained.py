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
    """It holds 90% of the true rates of the third of the victims whose estimates are nearest to this one."""
    unusual: bool
    """Whether the model's answers lie clearly farther from the audited models' mean than any of theirs do."""


def estimate_rates(lab: Lab, answers: Sequence[np.ndarray]) -> list[Estimate]:
    """From the model's answers to each secret's queries, [variants, queries, classes]."""
    control, estimates = audited_control(lab), []
    for secret, (lineup, given) in enumerate(zip(control.lineups, answers, strict=True)):
        viewing = Viewing(lab.key("trained"), Viewer(views_for(lab.access), None), lab.queries[secret])
        views = join(stream_views(viewing, [given[None]], lab.mesh))
        seen = control.victims.views[secret]
        score, scores = (lineup.score(each)[lineup.informed][lineup.attack] for each in (views, seen))
        among_victims = lineup.reading.among(scores)
        # The victims' pool and the selection pool each shift the scale, so the interval covers both readings.
        readings = [float(reading.estimate(score)[0]) for reading in (among_victims, lineup.reading)]
        known, rates = among_victims.estimate(scores), control.victims.rates[:, secret]
        gaps = np.abs(known - np.array(readings)[:, None])
        ends = np.array([np.quantile(rates[gap <= np.quantile(gap, 1 / 3)], (0.05, 0.95)) for gap in gaps])

        usual, own = (each[view_name(natural_answers)] for each in (seen, views))
        spreads, distance = (np.sqrt(((each - usual.mean(axis=0)) ** 2).mean(axis=(1, 2))) for each in (usual, own))
        estimates.append(Estimate(readings[0], (ends.min(), ends.max()), bool(distance[0] > _UNUSUAL * spreads.max())))
    return estimates
