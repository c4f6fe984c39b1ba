"""An audit's plan: the experiment, with its rows split into disjoint pools, and the attacker's queries."""

from dataclasses import dataclass, fields

import numpy as np

from jaxcpi.attacks.queries import Queries, choose_queries, round_count
from jaxcpi.data.band import spread_rates
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import rarest_stratum, require_rows
from jaxcpi.data.margins import check_reachable
from jaxcpi.data.pools import FEWEST_ROWS, Pools, rows_of, split_pools
from jaxcpi.fleet.draw import level_repeats, pool_for
from jaxcpi.fleet.recipe import Defense
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import Job, Member, make_members, training_rows
from jaxcpi.study.session.defense_choice import DefenseChoice, FittedDefense
from jaxcpi.study.session.experiment import Experiment, make_experiment
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.verdict.result import Utility
from jaxcpi.verdict.utility import linear_baseline

_TEST_ROWS = 5000
_WIDEST_BASELINE = 3072
_QUERIES = 1000
_FEWEST_QUERIES = 100


@dataclass(frozen=True, kw_only=True, eq=False)
class AuditPlan(Experiment):
    pools: Pools
    crossed: bool
    """Whether each pool is scored in turn. Else only the victims' is, as in jobs whose checkpoints were dealt so."""
    queries: tuple[Queries, ...]
    """One set for each secret."""
    larger: int = 0
    """For an audit that follows one of smaller models: how many may follow. They share one chance of an alarm."""

    def build(self, runtime: Runtime, choice: DefenseChoice) -> FittedDefense:
        """Set a defense up on the victims' rows, of which the attacker has none."""
        return self.fit_defense(runtime, choice, self.pools.victims, tuple(self.pools))

    @property
    def test_rows(self) -> np.ndarray:
        return self.pools.test[: min(_TEST_ROWS, round_count(len(self.pools.test)))]

    def baseline(self) -> Utility | None:
        if self.dataset.x[0].size > _WIDEST_BASELINE:
            return None
        return linear_baseline(self.dataset, self.pools.victims[: self.sizes.rows], self.test_rows)

    def fleet_plan(
        self, role: str, defense: Defense, models: int, run: int = 0, twins: bool = True
    ) -> tuple[Job, Member]:
        """The first models on one pool. A later ``run`` has fresh ones."""
        purpose, twins = f"{role} {run}", twins if self.crossed else role == "victims"
        bootstrap = role == "shadows" and not self.crossed
        strata = rarest_stratum(self.dataset.groups, self.dataset.cell)
        rows = rows_of(self.pools, role, strata, self.dataset.y, self.dataset.customers)
        pool = pool_for(self.dataset.groups, self.data, rows, bootstrap=bootstrap)
        rates = spread_rates(self.generator(purpose), self.dataset.bands, -(-models // (2 if twins else 1)))
        job = Job(self.key(purpose), self.data, pool, self.recipe, defense)
        # A defense that picks a subset, as equalize does, sets the mix itself. Leveling would then follow a rate that
        # its models never see, and put a leak into them.
        if training_rows(job) == (defense.source_rows or self.recipe.rows):
            job = job._replace(pool=level_repeats(pool, self.dataset.bands))
        return job, make_members(rates, twins)


def check_auditable(experiment: Experiment) -> None:
    dataset = experiment.dataset
    require_rows(dataset.groups, dataset.cell, FEWEST_ROWS)
    if len(dataset.groups) > 1:
        check_reachable(dataset.groups, dataset.cell, FEWEST_ROWS)


def plan_for_job(experiment: Experiment, runtime: Runtime) -> AuditPlan:
    """Checkpoints of format 1 hold networks on pools that are not crossed, and of estimators only the answers."""
    reusable = experiment.sizes.format_1_models is not None
    if experiment.began_in_format_1:
        way = (
            "Its models are used and the rest are trained, on its own pools. A new --out gives a steadier verdict."
            if reusable
            else "It kept only its models' answers, and an audit reads all that they store, so they are fitted anew."
        )
        runtime.progress(f"An earlier jaxcpi began this job. {way}", 0, 0)
    return plan_audit(experiment, crossed=not (experiment.began_in_format_1 and reusable))


def plan_audit(experiment: Experiment, crossed: bool = True) -> AuditPlan:
    dataset, generator = experiment.dataset, experiment.generator("queries")
    strata = rarest_stratum(dataset.groups, dataset.cell)
    pools = split_pools(experiment.generator("pools"), strata, dataset.y, crossed, dataset.customers)
    count = max(_FEWEST_QUERIES, min(_QUERIES, 2 * _QUERIES // dataset.outputs))
    queries = tuple(
        choose_queries(
            generator,
            dataset.x,
            dataset.y,
            dataset.inside(s),
            _askable(dataset, s, pools.queries),
            dataset.secret_inputs(s),
            count,
        )
        for s in range(len(dataset.groups))
    )
    shared = {field.name: getattr(experiment, field.name) for field in fields(Experiment)}
    plan = AuditPlan(**shared, pools=pools, crossed=crossed, queries=queries)
    vars(plan).update(vars(experiment))  # With what it has cached.
    return plan


def _askable(dataset: Dataset, secret: int, rows: np.ndarray) -> np.ndarray:
    """Where a secret speaks of some rows only, all of those are asked about, and as many others."""
    spoken = ~np.isnan(dataset.groups[secret].cells[rows])
    return rows[spoken | (np.cumsum(~spoken) <= spoken.sum())]


def plan_of(dataset: Dataset, settings: StudySettings, crossed: bool = True) -> AuditPlan:
    """For a study that keeps no checkpoints."""
    return plan_audit(make_experiment(dataset, settings), crossed)
