"""``shadows --estimator logistic --references`` as a whole process, against a loop of scikit-learn on one thread.

    python -m benchmarks.convex

The loop fits the same draws, from rows that are already encoded, and only its fits and their copies of rows are timed.
It runs in three parts, each beside a first and a later run of the command, so that both meet the same machine.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import jaxcpi
from benchmarks.output import BANK_FLAGS, Row, parser_for, publish
from benchmarks.process import run_jaxcpi
from benchmarks.timing import timed
from jaxcpi.attacks.host_ridge import fit_host_ridge
from jaxcpi.data.band import spread_rates
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.draw import make_pool
from jaxcpi.fleet.train import Job, Member, make_members, source_rows
from jaxcpi.study.session.experiment import Experiment, make_experiment
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.verdict.auc import auc

ROWS, REFERENCES, VICTIMS, CHECKED, PARTS = 20_000, 9, 512, 300, 3
_draw = jax.jit(source_rows)


def draws(experiment: Experiment, purpose: str, count: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Rates and rows. Those of ``shadows`` are the command's own."""
    job = Job(
        experiment.key(purpose),
        experiment.data,
        make_pool(experiment.data, np.arange(len(experiment.dataset.y))),
        experiment.recipe,
    )
    members = make_members(spread_rates(experiment.generator(purpose), experiment.dataset.bands, count))
    return members.rates[:, 0], [np.asarray(_draw(job, Member(*own)).index) for own in zip(*members, strict=True)]


def loop(experiment: Experiment, rows: list[np.ndarray]) -> np.ndarray:
    with threadpool_limits(1):
        models = [
            LogisticRegression(max_iter=1000).fit(experiment.dataset.x[own], experiment.dataset.y[own]) for own in rows
        ]
    return np.array([np.append(model.coef_, model.intercept_) for model in models])


def distances(experiment: Experiment, rows: list[np.ndarray], fleet: np.ndarray) -> Iterator[float]:
    """From the optimum, in standard errors, by each model's own Hessian in double precision."""
    table = np.column_stack([experiment.dataset.x, np.ones(len(experiment.dataset.y))])
    penalized = np.append(np.ones(table.shape[1] - 1), 0)
    for own, weights in zip(rows, fleet, strict=False):
        probabilities = expit((x := table[own]) @ weights)
        gradient = (probabilities - experiment.dataset.y[own]) @ x + penalized * weights
        hessian = (x.T * probabilities * (1 - probabilities)) @ x + np.diag(penalized)
        yield float(gradient @ np.linalg.solve(hessian, gradient)) ** 0.5


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--count", type=int, default=4000)
    parser.add_argument("--seed", type=int, default=11)
    args = parser.parse_args()
    question = Question(secrets=("housing=yes",), label="y", between=(("30%", "70%"),))
    experiment = make_experiment(
        load_dataset(args.data, question, None), StudySettings(seed=args.seed, estimator="logistic", rows=ROWS)
    )
    (rates, rows), (victim_rates, victim_rows) = (
        draws(experiment, "shadows", args.count),
        draws(experiment, "victims", VICTIMS),
    )
    words = ("shadows", args.data, *BANK_FLAGS, "--estimator", "logistic", "--count", args.count, "--rows", ROWS)
    words += ("--references", REFERENCES, "--seed", args.seed, "--json")
    paces: list[Row] = []
    fitted = []
    with tempfile.TemporaryDirectory() as folder:
        for part, places in enumerate(np.array_split(np.arange(args.count), PARTS)):
            seconds, weights = timed(lambda places=places: loop(experiment, [rows[place] for place in places]))
            fitted.append(weights)
            whole = seconds * args.count / len(places)
            for run in ("first", "later"):
                done = run_jaxcpi((*words, "--out", out := Path(folder, f"{run} {part}")), Path(folder, str(part)))
                costs = {"seconds": done.seconds, "CPU s": done.cpu_seconds, "peak MB": done.peak_mb}
                refitted = sum(json.loads(done.stdout)["failed_solves"].values())
                paces.append({"run": run, **costs, "loop, s": whole, "×": whole / done.seconds, "refitted": refitted})
        layer = jaxcpi.load_fleet(out).params()["layer0"]
    stepped = np.column_stack([layer["kernel"][..., 1], layer["bias"][:, 1]])
    victims, truths = loop(experiment, victim_rows), []
    for name, fleet in (("scikit-learn", np.concatenate(fitted)), ("stepped", stepped)):
        with threadpool_limits(1):
            far = np.quantile(list(distances(experiment, rows[:CHECKED], fleet)), (0.5, 0.99, 1)).tolist()
        strength = f"{auc(fit_host_ridge(fleet, rates)(victims), victim_rates > 0.5):.4f}"
        truths.append({"fleet": name, "AUC": strength, **dict(zip(("distance", "99%", "most"), far, strict=True))})

    def draw(axes: Any) -> None:
        axes.barh([f"{row['run']} run {n // 2 + 1}" for n, row in enumerate(paces)], [row["×"] for row in paces])
        axes.set(xlabel="Times the pace of a scikit-learn loop")

    publish(args.out, "convex", {"Pace": paces, "Fleets": truths}, draw)


if __name__ == "__main__":
    main()
