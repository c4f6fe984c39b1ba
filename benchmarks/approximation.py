"""Attack strength against cost, for trained and approximated shadows: convex models, networks and fine-tuning.

    python -m benchmarks.approximation

Every attack is scored on fully trained victims, whose rows no shadow has. Times are CPU seconds, without compiling.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from optax import tree

from benchmarks.fidelity import against_retraining
from benchmarks.output import Row, parser_for, publish
from jaxcpi.api.runtime import speed_up
from jaxcpi.attacks.registry import load_attack
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.data.band import spread_rates
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.brief import brief_pace, full_pace
from jaxcpi.fleet.draw import make_pool
from jaxcpi.fleet.fleet import stream_trained, train_fleet
from jaxcpi.fleet.influence.approximate import Approximation, stream_siblings
from jaxcpi.fleet.influence.perturb import columns_of
from jaxcpi.fleet.influence.step import Rows, Solver, influence
from jaxcpi.fleet.mesh import count, default_mesh, join, map_chunks, select, split
from jaxcpi.fleet.recipe import NO_DEFENSE
from jaxcpi.fleet.train import Job, Member, make_members, source_rows
from jaxcpi.models.mlp import MLP, Params, logistic
from jaxcpi.study.audit.plan import AuditPlan, plan_of
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.study.shadows.attack import fit_kinds, scores_of
from jaxcpi.trainers.convex import params_of
from jaxcpi.verdict.auc import auc

# Each with the attack that suits it. A shared start lines the weights up.
KINDS = {"logistic": "aligned", "network": "probes", "fine-tuning": "aligned"}
# With 512 victims, a gain in AUC is only known to 0.005, and some gains are smaller than that.
VICTIMS, TRAINED = 4096, (25, 100, 400)
# References, and all shadows. The paper's own setting is (100, 500).
STEPPED, BRIEF, PAPER = ((9, 100), (9, 400), (9, 2000)), ((25, 500), (100, 500), (100, 2000), (400, 2000)), (100, 500)


class Shadows(NamedTuple):
    views: Any
    rates: np.ndarray
    seconds: np.ndarray


def make_experiment(dataset: Dataset, kind: str, seed: int) -> AuditPlan:
    """Fine-tuning is two epochs from a public start, which was trained on rows that no other model has."""
    options: dict[str, Any] = {"estimator": "logistic"} if kind == "logistic" else {}
    plan = plan_of(dataset, StudySettings(seed=seed, **options), crossed=False)
    if kind != "fine-tuning":
        return plan
    public = make_pool(plan.data, plan.pools.selection)
    start = select(train_fleet(plan.key("start"), plan.data, public, [0.5], plan.recipe), 0)
    return plan_of(dataset, StudySettings(seed=seed, model=MLP(), start=start, epochs=2), crossed=False)


def step_to_fresh_draws(job: Job, chunk: tuple[Member, Params, Member]) -> Params:
    """For networks: Eq. 8 from each reference's rows to all of another member's."""

    def one(own: tuple[Member, Params, Member]) -> Params:
        reference, params, member = own
        draws = source_rows(job, reference), source_rows(job, member)
        old, new = (Rows(job.data.x[draw.index], draw.labels) for draw in draws)
        sample = select(old, slice(None, None, job.recipe.rows // Approximation.curvature_rows))
        return tree.add(params, influence(params, sample, old, new, job.recipe, Solver())[0])

    return jax.lax.map(one, chunk)


def cpu_seconds(make: Callable[[int], Any], models: int, warm_up: int = 1) -> tuple[float, Any]:
    """Of ``make(models)``, with its result, once ``make(warm_up)`` has compiled the programs."""
    make(warm_up)
    began, made = time.process_time(), make(models)
    return time.process_time() - began, made


class Bench:
    def __init__(self, dataset: Dataset, kind: str, seed: int) -> None:
        self.plan = plan = make_experiment(dataset, kind, seed)
        self.kind, self.attack = kind, load_attack(KINDS[kind])
        rows = np.concatenate([plan.pools.shadows, plan.pools.test])
        self.job = Job(plan.key("benchmark"), plan.data, make_pool(plan.data, rows), plan.recipe)
        self.members = make_members(spread_rates(plan.generator("benchmark"), dataset.bands, 2000))
        job, victims = plan.fleet_plan("victims", NO_DEFENSE, VICTIMS, twins=False)
        self.victims = self._seen(self._train(job, victims), victims.rates, 0)
        self.params, self.trained = self._timed(lambda some: self._train(self.job, some), max(TRAINED))

    def _train(self, job: Job, members: Member, references: int | None = None) -> Any:
        plan = self.plan
        if self.kind == "logistic":
            made = plan.trainer.optima(job, members, select(members, slice(references)), default_mesh())
            return params_of(join(made).weights, plan.dataset)
        paced = job._replace(pace=full_pace(job) if references is None else brief_pace(job))
        return join(stream_trained(paced, members, 8 * default_mesh().size, default_mesh()))

    def _timed(self, make: Callable[[Member], Any], models: int, warm_up: int = 16) -> tuple[Any, Shadows]:
        seconds, params = cpu_seconds(lambda some: make(select(self.members, slice(some))), models, warm_up)
        return params, self._seen(params, self.members.rates[:models], seconds)

    def _seen(self, params: Any, rates: Any, seconds: float) -> Shadows:
        model = logistic() if self.kind == "logistic" else self.plan.recipe.model
        viewing = Viewing(self.job.key, Viewer((self.attack.view,), model), self.plan.queries[0])
        views = join(stream_views(viewing, [params], default_mesh()))[view_name(self.attack.view)]
        return Shadows(views, np.ravel(rates), np.full(len(rates), seconds / len(rates)))

    def _siblings(self, method: str, references: int, total: int) -> Shadows:
        plan, way, each = self.plan, Approximation(method=method), total // references - 1

        def approximate(some: int) -> Any:
            members, params = select((select(self.members, slice(some)), self.params), slice(some))
            band, columns = plan.dataset.bands[0], columns_of(plan.dataset)
            return join(stream_siblings(self.job, members, [params], each, band, way, columns, default_mesh()))

        seconds, made = cpu_seconds(approximate, references)
        return self._seen(made.params, made.rates, seconds)

    def _fresh(self, references: int, total: int) -> Shadows:
        members = select(self.members, slice(references, total))
        nearest = np.abs(members.rates - self.members.rates[:references].T).argmin(axis=1)
        todo = (*select((self.members, self.params), nearest), members)

        def approximate(some: int) -> Any:
            chunks = split(select(todo, slice(some)), 16)
            return join(map_chunks(step_to_fresh_draws, self.job, chunks, 16, default_mesh()))

        seconds, params = cpu_seconds(approximate, count(members))
        return self._seen(params, members.rates, seconds)

    def strength(self, fleet: Shadows, trained: int, brief: int = 0) -> float:
        """The AUC of ``fit_attack``, where the first shadows count in full and the next ones are brief."""
        kinds = np.arange(trained), np.arange(trained, trained + brief)
        fits = fit_kinds(self.job.key, self.attack, lambda some: select(fleet.views, some), fleet.rates, kinds, 4096)
        return auc(scores_of(self.attack, fits, [self.victims.views]), self.victims.rates > 0.5)

    def row(self, way: str, fleet: Shadows, references: int) -> Row:
        total = count(fleet)
        alone, alike = self.strength(fleet, references), self.strength(fleet, total)
        found = self.strength(fleet, references, total - references) if way == "brief" else alike
        figures = {"CPU s": float(fleet.seconds.sum()), "AUC": found, "references": alone, "all alike": alike}
        return {"kind": self.kind, "way": way, "K": references, "N": total, **figures}

    def rows(self) -> Iterator[Row]:
        for total in TRAINED:
            yield self.row("trained", select(self.trained, slice(total)), total)
        if self.kind == "logistic":
            for k, total in STEPPED:
                fleet = self._timed(lambda some, k=k: self._train(self.job, some, k), total, total)[1]
                yield self.row("stepped", fleet, k)
            return
        brief = self._timed(lambda some: self._train(self.job, some, 0), count(self.members))[1]
        for k, total in BRIEF:
            yield self.row("brief", join([select(self.trained, slice(k)), select(brief, slice(k, total))]), k)
        for way in ("fresh", "swap", "paper")[: 2 + (self.kind == "network")]:
            stepped = self._fresh(*PAPER) if way == "fresh" else self._siblings(way, *PAPER)
            yield self.row(way, join([select(self.trained, slice(PAPER[0])), stepped]), PAPER[0])


def over_seeds(runs: list[list[Row]]) -> Iterator[Row]:
    for rows in zip(*runs, strict=True):
        columns = {name: np.array([row[name] for row in rows]) for name in ("CPU s", "AUC", "references", "all alike")}
        means = {name: float(values.mean()) for name, values in columns.items()}
        gains = columns["AUC"] - columns["references"]
        yield rows[0] | means | {"sd": float(columns["AUC"].std()), "least gain": gains.min(), "most gain": gains.max()}


def draw(rows: list[Row], axes: Any) -> None:
    figure = axes.figure
    axes.remove()
    figure.set_size_inches(10, 3.4)
    styles = {"trained": "o-C0", "stepped": "s-C2", "brief": "sC1", "fresh": "DC5", "swap": "^C3", "paper": "vC4"}
    for kind, panel in zip(KINDS, figure.subplots(1, len(KINDS), sharex=True), strict=True):
        for way, style in styles.items():
            if own := [(r["CPU s"], r["AUC"], r["sd"]) for r in rows if (r["kind"], r["way"]) == (kind, way)]:
                panel.errorbar(*zip(*own, strict=True), fmt=style, label=way, elinewidth=0.7)
        panel.set(title=kind, xscale="log", xlabel="CPU seconds for the shadows")
        panel.set_xticks(ticks := (0.2, 0.5, 1, 2, 5, 10), list(map(str, ticks)))
        panel.tick_params(which="minor", labelbottom=False)
        panel.legend(loc="lower right", fontsize="small")
    figure.axes[0].set_ylabel("Attack AUC on trained victims")


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[11, 12, 13, 14, 15])
    args = parser.parse_args()
    speed_up()
    dataset = load_dataset(args.data, Question(secrets=("housing=yes",), label="y"), None)
    runs = [[row for kind in KINDS for row in Bench(dataset, kind, seed).rows()] for seed in args.seeds]
    rows, plan = list(over_seeds(runs)), make_experiment(dataset, "network", args.seeds[0])
    steps = against_retraining(plan.fleet_plan("shadows", NO_DEFENSE, 2)[0], jax.random.key(0), dataset)

    tables = {"Means over the seeds": rows, "A network's step against retraining": list(steps)}
    publish(args.out, "approximation", tables, partial(draw, rows))


if __name__ == "__main__":
    main()
