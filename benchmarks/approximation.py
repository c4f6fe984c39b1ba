"""Trained against approximated shadows: their cost, the attack that they yield, and how true they are.

    python -m benchmarks.approximation

Every attack is scored on the same fully trained victims, whose rows no shadow has. Times are CPU seconds, without
compiling.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from sklearn.linear_model import RidgeCV
from sklearn.preprocessing import StandardScaler

from benchmarks.fidelity import against_retraining, rate_effect
from benchmarks.output import BANK_FLAGS, Row, parser_for, publish
from benchmarks.process import run_jaxcpi
from jaxcpi.api.runtime import speed_up
from jaxcpi.attacks.probes import probes
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.data.band import spread_rates
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.defenses.arena import columns_of
from jaxcpi.fleet.approximate import Approximation, stream_siblings
from jaxcpi.fleet.brief import brief_pace, full_pace
from jaxcpi.fleet.draw import make_pool
from jaxcpi.fleet.fleet import chunk_size, stream_trained
from jaxcpi.fleet.mesh import count, join, select
from jaxcpi.fleet.recipe import NO_DEFENSE
from jaxcpi.fleet.train import Job, Member, plan
from jaxcpi.study.dealt import dealt_of
from jaxcpi.study.settings import Settings
from jaxcpi.verdict.auc import auc

# References K, siblings of each, and δ. The paper's own setting is (100, 4, 1000).
INFLUENCE = [(50, 9, 1000), (100, 4, 250), (100, 4, 1000), (100, 4, 4000), (400, 4, 1000)]


class Shadows(NamedTuple):
    probes: dict[str, np.ndarray]
    rates: np.ndarray
    seconds: np.ndarray


def attack_aucs(shadows: Shadows, victims: Shadows) -> tuple[float, float]:
    """Of the audit's sum of one ridge per family, and of one ridge on all probes. Both tune by leaving one out."""

    def estimate(families: list[str]) -> np.ndarray:
        known, unknown = (np.hstack([f.probes[name] for name in families], dtype=float) for f in (shadows, victims))
        scaler = StandardScaler().fit(known)
        ridge = RidgeCV(len(known) * np.logspace(-2.5, 3.5, 13)).fit(scaler.transform(known), shadows.rates)
        return ridge.predict(scaler.transform(unknown))

    summed = np.sum([estimate([name]) for name in shadows.probes], axis=0)
    return auc(summed, victims.rates > 0.5), auc(estimate(list(shadows.probes)), victims.rates > 0.5)


def cpu_seconds(warm_up: Callable[[], Any], work: Callable[[], Any]) -> tuple[float, Any]:
    warm_up()
    began = time.process_time()
    result = work()
    return time.process_time() - began, result


class Bench:
    def __init__(self, path: str, most: int) -> None:
        self.dealt = dealt = dealt_of(
            load_dataset(path, Question(secrets=("housing=yes",), label="y"), None), Settings(seed=1), crossed=False
        )
        rows = np.concatenate([dealt.pools.shadows, dealt.pools.selection, dealt.pools.test])
        job = Job(dealt.key("benchmark"), dealt.data, make_pool(dealt.data, rows), dealt.recipe)
        self.job = job._replace(pace=full_pace(job))
        self.members = plan(spread_rates(dealt.generator("benchmark"), dealt.dataset.bands, most))
        victim_job, victims = dealt.fleet_plan("victims", NO_DEFENSE, 1024)
        self.victims = self._train(victim_job._replace(pace=self.job.pace), victims)[1]
        self.params, self.trained = self._train(self.job, self.members)
        self.brief = self._train(job._replace(pace=brief_pace(job)), self.members)[1]

    def _train(self, job: Job, members: Member) -> tuple[Any, Shadows]:
        def train(some: Member) -> Any:
            return join(stream_trained(job, some, chunk_size(job, self.dealt.mesh, 2**20), self.dealt.mesh))

        seconds, params = cpu_seconds(lambda: train(select(members, slice(1))), lambda: train(members))
        return params, self._seen(params, members.rates, seconds)

    def _seen(self, params: Any, rates: Any, seconds: float) -> Shadows:
        viewing = Viewing(self.job.key, Viewer((probes,), self.dealt.recipe.model), self.dealt.queries[0])
        views = join(stream_views(viewing, [params], self.dealt.mesh))[view_name(probes)]
        flat = {name: family.reshape(len(family), -1) for name, family in views.items()}
        return Shadows(flat, np.ravel(rates), np.full(len(rates), seconds / len(rates)))

    def siblings(self, method: str, references: int, each: int, budget: int) -> tuple[Shadows, np.ndarray, int]:
        dealt, way = self.dealt, Approximation(method=method, budget=budget)

        def approximate(some: int) -> Any:
            members, params = select((self.members, self.params), slice(some))
            band, columns = dealt.dataset.bands[0], columns_of(dealt.dataset)
            return join(stream_siblings(self.job, members, [params], each, band, way, columns, dealt.mesh))

        seconds, made = cpu_seconds(lambda: approximate(1), lambda: approximate(references))
        return self._seen(made.params, made.rates, seconds), made.reference, int(np.count_nonzero(made.status))

    def row(self, way: str, fleets: list[Shadows], **more: Any) -> Row:
        summed, single = np.mean([attack_aucs(fleet, self.victims) for fleet in fleets], axis=0).tolist()
        cost = {"CPU s": float(fleets[0].seconds.sum()), "fleets": len(fleets)}
        return {"way": way, "N": count(fleets[0]), **more, **cost, "AUC": summed, "AUC, one ridge": single}

    def strengths(self) -> Iterator[Row]:
        """Where there are enough models, a row is the mean over up to five disjoint fleets."""
        most = count(self.members)

        def mixed(references: int, total: int) -> list[Shadows]:
            starts = range(0, most - total + 1, max(total, most // 5))
            cuts = [(slice(at, at + references), slice(at + references, at + total)) for at in starts]
            return [join([select(self.trained, full), select(self.brief, short)]) for full, short in cuts]

        brief = [(k, n) for k, n in ((100, 500), (100, 2000), (400, 2000), (400, 10_000)) if n <= most]
        # The honest rival of each brief fleet: as many trained shadows as cost the same.
        same_cost = [round(mixed(k, n)[0].seconds.sum() / self.trained.seconds[0]) for k, n in brief]
        for total in sorted({100, 400, 2000, most, *same_cost}):
            yield self.row("trained", mixed(total, total), K=total)
        for references, total in brief:
            yield self.row("brief", mixed(references, total), K=references)

    def influence(self) -> Iterator[Row]:
        truth = np.hstack(list(self.trained.probes.values()))
        effect = rate_effect(np.hstack(list(self.brief.probes.values())), self.brief.rates, truth, self.trained.rates)
        yield {"way": "brief", **effect}
        for references in sorted({k for k, _, _ in INFLUENCE}):
            yield self.row("trained", [select(self.trained, slice(references))], K=references)
        for method in ("paper", "swap"):
            for references, each, budget in INFLUENCE:
                made, parent, failed = self.siblings(method, references, each, budget)
                fleet = join([select(self.trained, slice(references)), made])
                moved = np.hstack(list(made.probes.values())) - truth[parent], made.rates - self.trained.rates[parent]
                effect = rate_effect(*moved, truth, self.trained.rates)
                yield self.row(method, [fleet], K=references, δ=budget, failed=failed) | effect


def memory(path: str) -> Iterator[Row]:
    """Peak memory of the whole process. It does not depend on the epochs, so there is one."""
    ways = {"trained": ()} | {way: ("--references", 400, "--approximation", way) for way in ("brief", "swap")}
    with tempfile.TemporaryDirectory() as folder:
        for way, total in (("trained", 1000), ("trained", 10_000), ("brief", 1000), ("swap", 1000)):
            words = ("shadows", path, *BANK_FLAGS, "--epochs", 1, "--count", total, *ways[way])
            done = run_jaxcpi((*words, "--out", Path(folder, f"{way}{total}")), Path(folder, f"cache {way}{total}"))
            yield {"way": way, "N": total, "CPU s": done.cpu_seconds, "peak MB": done.peak_mb}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--most", type=int, default=10_000, help="the largest fleet, at least 2,000")
    args = parser.parse_args()
    speed_up()
    bench = Bench(args.data, args.most)
    tables = {"Trained and brief": list(bench.strengths()), "Influence steps": list(bench.influence())}
    tables["One step against retraining"] = list(against_retraining(bench.job, jax.random.key(0), bench.dealt.dataset))
    tables["Memory"] = list(memory(args.data))

    def draw(axes: Any) -> None:
        rows = tables["Trained and brief"] + [row for row in tables["Influence steps"] if "δ" in row]
        for way, style in (("trained", "o-"), ("brief", "s"), ("swap", "^"), ("paper", "v")):
            axes.semilogx(
                *zip(*((r["CPU s"], r["AUC"]) for r in rows if r["way"] == way), strict=True), style, label=way
            )
        axes.set(xlabel="CPU seconds for the shadows", ylabel="Attack AUC on trained victims")
        axes.legend()

    publish(args.out, "approximation", tables, draw)


if __name__ == "__main__":
    main()
