"""Measure the audit itself: its false alarms, the coverage of its interval, and its power.

    python -m scripts.calibration coins --data $JAXCPI_DATA/bank-full.csv.gz
    python -m scripts.calibration coverage
    python -m scripts.calibration proofs

``coins`` adds a coin flip or a random number that no model sees to a real table. ``coverage`` audits tables drawn from
a synthetic population, and then scores the same attack on victims whose rows are fresh from that population.
Both audit the default network, or the model that ``--estimator`` names. ``proofs`` attacks the rows that equalize
selects, for each kind of secret. Nothing is trained, and the true AUC is 0.5.
"""

import argparse
import json
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.compose import make_column_selector, make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from jaxcpi.api.runtime import speed_up
from jaxcpi.data.dataset import table_dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.synthetic import loan_book
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.storage.atomic import atomic_file
from jaxcpi.study.audit.observe import observe
from jaxcpi.study.audit.plan import AuditPlan, plan_of
from jaxcpi.study.audit.run import AuditRun, audit_control
from jaxcpi.study.audit.selected_rows import attack_selected_rows
from jaxcpi.study.audit.stages import Purpose
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.settings import StudySettings
from jaxcpi.tables.read import read_table
from jaxcpi.verdict.auc import leak_auc
from jaxcpi.verdict.result import Finding

Run = dict[str, Any]


class Coin(NamedTuple):
    share: float
    """Of --runs."""
    rows: int | None = None
    chance: float = 0.5
    secret: str = "coin=yes"
    between: tuple[tuple[float, float], ...] = ()
    within: tuple[str, ...] = ()
    pipeline: bool = False


class Population(NamedTuple):
    rows: int
    rate: float
    effect: float
    """How much the group differs."""
    is_input: bool
    """Whether the secret's column is one."""
    mean: tuple[str, float, float] | None = None
    """In place of the group's rate: a column, and the band of its mean."""


COINS = {
    "whole table": Coin(1),
    "3,000 rows": Coin(0.5, rows=3000),
    "rare, 2%": Coin(0.5, chance=0.02),
    "a pipeline": Coin(0.5, pipeline=True),
    "within a group": Coin(0.25, within=("inside=yes",)),
    "a normal mean": Coin(0.5, secret="mean(normal)", between=((-0.4, 0.4),)),
    "a long-tailed mean, 3,000 rows": Coin(0.5, rows=3000, secret="mean(tailed)", between=((1.2, 1.7),)),
}
POPULATIONS: list[tuple[Any, ...]] = [
    (45_000, 0.4, 0, False),
    (45_000, 0.4, 0.15, False),
    (45_000, 0.4, 0.25, False),
    (45_000, 0.4, 0.5, False),
    (45_000, 0.03, 1, False),
    (10_000, 0.4, 0.5, True),
    (10_000, 0.03, 2, True),
    (2_000, 0.4, 0.5, True),
    (2_000, 0.4, 2, True),
    (45_000, 0.4, 1, False, ("minutes_on_calls", 27, 33)),
    (45_000, 0.4, 1, False, ("age", 44, 46)),
    (10_000, 0.4, 1, True, ("income", 37_000, 43_000)),
    (2_000, 0.4, 1, False, ("savings", 14_000, 16_000)),
]
PROOFS: dict[str, dict[str, Any]] = {
    "one rate": {},
    "three secrets": {
        "secrets": ("arrears=yes", "accepts=yes", "mean(age)"),
        "between": ((0.3, 0.5), (0.2, 0.45), (42, 47)),
    },
    "customers": {"id": "customer"},
    "case-control weights": {"weight": "weight", "between": ((0.1, 0.2),)},
    "a mean": {"secrets": ("mean(age)",), "between": ((42, 47),)},
    "within a group": {"within": ("channel=web",), "between": ((0.2, 0.7),)},
}
# In a population this large, a model's 2,000 rows are as good as never drawn before.
FRESH_ROWS = 400_000
# That leaves the truth an error of about 0.013, a third of the audit's.
FRESH_VICTIMS = 2048


def audited(frame: pd.DataFrame, question: Question, settings: StudySettings) -> tuple[AuditPlan, AuditRun, Run]:
    plan = plan_of(table_dataset(read_table(frame), question), settings)
    control = audit_control(plan, Runtime(), Purpose.VERDICT)
    return plan, control, record_of(control.outcome.headline) | {"stopped_early": control.outcome.stopped_early}


def record_of(finding: Finding) -> Run:
    leak = finding.leak
    return {"verdict": finding.verdict, "auc": leak.auc, "interval": leak.auc_interval, "victims": leak.victims}


def proofs(runs: int, settings: StudySettings, rows: int = 20_000) -> Iterator[Run]:
    settings = replace(settings, estimator=settings.estimator or "logistic")  # A network takes no weights.
    for number, (case, asked) in enumerate(PROOFS.items()):
        for run in range(runs):
            generator = np.random.default_rng(seed := settings.seed + 1000 * number + run)
            frame = with_roles(generator, loan_book(generator, rows, 0.4, 1), asked)
            question = Question(**{"secrets": ("arrears=yes",), "label": "accepts", **asked})
            plan = plan_of(table_dataset(read_table(frame), question), replace(settings, seed=seed))
            for finding in attack_selected_rows(plan, Runtime(), plan.build(Runtime(), choose("equalize"))).findings:
                yield {"case": case, **record_of(finding), "truth": 0.5, "first_alarm": finding.first_run is not None}


def with_roles(generator: np.random.Generator, frame: pd.DataFrame, asked: dict[str, Any]) -> pd.DataFrame:
    """Customers in arrears get fewer rows, or lower weights, so that the role follows the secret."""
    inside = (frame["arrears"] == "yes").to_numpy()
    if "id" in asked:
        lengths = generator.integers(1, np.where(inside, 4, 7))
        return frame.assign(customer=np.arange(len(frame))).loc[frame.index.repeat(lengths)].reset_index(drop=True)
    return frame.assign(weight=np.where(inside, 1.0, 4.0)) if "weight" in asked else frame


def coins(path: str, label: str, runs: int, settings: StudySettings) -> Iterator[Run]:
    table = read_table(path).frame
    for number, (case, coin) in enumerate(COINS.items()):
        sample = table if coin.rows is None else table.sample(min(coin.rows, len(table)), random_state=0)
        for run in range(round(runs * coin.share)):
            generator = np.random.default_rng(seed := settings.seed + 1000 * number + run)
            flip, inside = np.where(generator.random((2, len(sample))) < [[coin.chance], [0.3]], "yes", "no")
            normal = generator.normal(size=len(sample))
            unseen = {"coin": flip, "inside": inside, "normal": normal, "tailed": np.exp(normal)}
            asked = {"between": coin.between, "within": coin.within, "drop": tuple(unseen)}
            own = replace(settings, seed=seed, estimator=pipeline() if coin.pipeline else settings.estimator)
            *_, found = audited(sample.assign(**unseen), Question(secrets=(coin.secret,), label=label, **asked), own)
            yield {"case": case, **found, "truth": 0.5}


def pipeline() -> Pipeline:
    texts = (OneHotEncoder(handle_unknown="ignore", sparse_output=False), make_column_selector(dtype_exclude="number"))
    one_hot = make_column_transformer(texts, remainder="passthrough")
    return make_pipeline(one_hot, StandardScaler(), LogisticRegression())


def coverage(runs: int, settings: StudySettings, populations: list[tuple[Any, ...]], fresh_rows: int) -> Iterator[Run]:
    for number, (rows, rate, effect, is_input, mean) in enumerate(Population(*each) for each in populations):
        column = mean[0] if mean else "arrears"
        question = Question(secrets=("arrears=yes",), label="accepts", drop=() if is_input else (column,))
        question = replace(question, secrets=(f"mean({column})",), between=(mean[1:],)) if mean else question
        # Within a side, rows do not depend on the rate, so an even population gives both sides the most rows.
        generator = np.random.default_rng([settings.seed, number])
        population = read_table(loan_book(generator, fresh_rows, rate if mean else 0.5, effect))
        fresh = table_dataset(population, question)
        for run in range(runs):
            seed = settings.seed + 1000 * number + run
            frame = loan_book(np.random.default_rng([seed, number, 1]), rows, rate, effect)
            plan, control, found = audited(frame, question, replace(settings, seed=seed))
            assert plan.dataset.encoder is not None
            groups = fresh.groups if mean else (replace(plan.dataset.groups[0], cells=fresh.groups[0].cells),)
            dataset = replace(fresh, x=plan.dataset.encoder.transform(population), groups=groups)
            case = f"{rows:,} rows, " + (f"mean({column})" if mean else f"group {rate:.0%}, effect {effect}")
            truth = true_auc(plan, control, plan_of(dataset, plan.settings))
            yield {"case": case + ("" if is_input else ", dropped"), **found, "truth": truth}


def true_auc(plan: AuditPlan, control: AuditRun, unlimited: AuditPlan) -> float:
    """The mean AUC of the audit's own headline attacks, with its own queries, on victims from the whole population."""
    everyone = plan.pools._replace(test=np.arange(len(plan.pools.test)), selection=np.arange(len(unlimited.dataset.y)))
    # The selection models of a deal that is not crossed come without twins.
    unlimited = replace(unlimited, queries=plan.queries, pools=everyone, crossed=False)
    seen = observe(unlimited, Runtime(), "selection", unlimited.build(Runtime(), choose("none")), FRESH_VICTIMS, run=1)
    aucs = [
        leak_auc(own.reading.sign * own.score(seen.views[0])[True][own.attack], seen.rates[:, 0], plan.dataset.bands[0])
        for own in control.attacker_sets[0].values()
    ]
    return float(np.mean(aucs))


def table(runs: list[Run], by: Any) -> str:
    lines = ["| Case | Runs | True AUC | Audit's AUC | Half-width | Covered | `leaks` | `no-leak-found` |"]
    lines.append("| --- " * 8 + "|")
    for case, part in [*((case, list(part)) for case, part in groupby(runs, by)), ("All", runs)]:
        truth, found = (np.array([run[name] for run in part]) for name in ("truth", "auc"))
        low, high = np.array([run["interval"] for run in part]).T
        verdicts = [run["verdict"] for run in part]
        cells = (case, len(part), f"{truth.mean():.2f}", f"{found.mean():.2f}", f"{(high - low).mean() / 2:.2f}")
        counts = (((low <= truth) & (truth <= high)).sum(), verdicts.count("leaks"), verdicts.count("no-leak-found"))
        lines.append("| " + " | ".join(map(str, (*cells, *counts))) + " |")
    return "\n".join(lines)


def leak_size(run: Run) -> str:
    edges = (0, 0.55, 0.65, 0.75, 0.85, 1.01)
    return next(f"true AUC {low} to {min(high, 1)}" for low, high in pairwise(edges) if run["truth"] < high)


def main(argv: list[str] | None = None) -> list[Run]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", choices=("coins", "coverage", "proofs"))
    parser.add_argument("--estimator", help="a name, as for jaxcpi audit. coverage takes only logistic")
    parser.add_argument("--data", help="the table for coins")
    parser.add_argument("--label", default="y")
    parser.add_argument("--runs", type=int, help="for each case (default: 20 coins, 5 tables)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--out", type=Path, default=Path("results"))
    args = parser.parse_args(argv)
    if args.study == "coins" and not args.data:
        parser.error("coins needs --data")
    if args.study == "coverage" and args.estimator not in (None, "logistic"):
        parser.error("the stored numbers of other estimators do not line up between a table and its population")
    speed_up()
    settings = StudySettings(seed=args.seed, quick=True, estimator=args.estimator)
    if args.study == "coins":
        stream = coins(args.data, args.label, args.runs or 20, settings)
    elif args.study == "proofs":
        stream = proofs(args.runs or 5, settings)
    else:
        stream = coverage(args.runs or 5, settings, POPULATIONS, FRESH_ROWS)
    runs = []
    for run in stream:
        runs.append(run)
        print(json.dumps(run), flush=True)
        with atomic_file(args.out / f"calibration-{args.study}.json") as partial:
            partial.write_text(json.dumps(runs, indent=1))
    print(table(runs, lambda run: run["case"]))
    if args.study == "coverage":
        print("\n" + table(sorted(runs, key=lambda run: run["truth"]), leak_size))
    return runs


if __name__ == "__main__":
    main()
