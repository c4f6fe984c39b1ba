"""A lender's default rate as the secret: is the shared model calibrated, and does the stated interval hold its cost?

    python -m scripts.lender calibration --seeds 1 2 3
    python -m scripts.lender coverage --kinds lightgbm --tables 20 --seed 100

Both use ``protect``'s own steps on invented books of loans, without its audit, which changes neither.
"""

import argparse
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.synthetic import credit_book
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.formats.release import Release
from jaxcpi.share.card_calibration import calibration_lines
from jaxcpi.study.protect.calibration import calibrate, priors_for
from jaxcpi.study.protect.cost import baselines_of, cost_on_twins
from jaxcpi.study.protect.shared_model import train_shared, unprotected_set
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.experiment import make_experiment
from jaxcpi.study.session.settings import StudySettings

KINDS = ("lightgbm", "xgboost", "logistic", "network")
FRESH_ROWS = 100_000


def settings_of(kind: str) -> dict[str, Any]:
    if kind == "lightgbm":
        from lightgbm import LGBMClassifier

        trees = {"n_estimators": 60, "learning_rate": 0.08, "num_leaves": 12, "min_child_samples": 60}
        return {"estimator": LGBMClassifier(verbose=-1, **trees)}
    if kind == "xgboost":
        from xgboost import XGBClassifier

        return {"estimator": XGBClassifier(n_estimators=60, learning_rate=0.1, max_depth=3)}
    return {"estimator": "logistic"} if kind == "logistic" else {}


class Protected:
    """One book, and the model that ``protect`` would share."""

    def __init__(self, kind: str, seed: int, rows: int, band: tuple[float, float], quick: bool = False) -> None:
        question = Question(secrets=("default=1",), label="default", between=(band,))
        dataset = load_dataset(credit_book(np.random.default_rng([seed, 0]), rows), question, None)
        self.experiment = make_experiment(dataset, StudySettings(seed=seed, quick=quick, **settings_of(kind)))
        self.defense = self.experiment.fit_defense(Runtime(), choose("equalize"), np.arange(rows))
        self.priors = priors_for(dataset, ())
        self.uncalibrated, training = train_shared(self.experiment, self.defense)
        self.shared, self.shift = calibrate(self.experiment.trainer, training, self.uncalibrated, self.priors)


def risk(release: Release, book: pd.DataFrame) -> np.ndarray:
    return release.answers(release.transform(book))[:, 1]


def calibration(args: argparse.Namespace) -> None:
    print("kind      seed  mean at the prior / prior: uncalibrated, shared   expected / real loss: shared, corrected")
    for kind in args.kinds:
        for seed in args.seeds:
            made = Protected(kind, seed, args.rows, args.between)
            fresh = credit_book(np.random.default_rng([seed, 1]), FRESH_ROWS)
            bad, prior, names = fresh["default"].to_numpy() == 1, made.priors[0].value, {}
            exec(
                "\n".join(calibration_lines(vars(made.shift), ("0", "1"), str)).split("```")[1].removeprefix("python"),
                names,
            )
            before, after = risk(made.uncalibrated, fresh), risk(made.shared, fresh)
            means = [each[bad].mean() + (1 - prior) / prior * each[~bad].mean() for each in (before, after)]
            losses = [
                each @ fresh.amount / (bad @ fresh.amount) for each in (after, names["at_your_rate"](after, bad.mean()))
            ]
            print(
                f"{kind:9} {seed:4}  {means[0]:39.3f} {means[1]:7.3f} {losses[0]:30.3f} {losses[1]:10.3f}", flush=True
            )


def coverage(args: argparse.Namespace) -> None:
    fresh = credit_book(np.random.default_rng([args.seed, 1]), FRESH_ROWS)
    for kind in args.kinds:
        rows = []
        for seed in range(args.seed, args.seed + args.tables):
            made = Protected(kind, seed, args.rows, args.between, args.quick)
            baselines = baselines_of(made.experiment, Runtime())
            stated = cost_on_twins(made.experiment, made.defense, made.priors, baselines).cost[0]
            unprotected = made.experiment.trainer.release(
                unprotected_set(made.experiment, np.arange(args.rows), "unprotected")
            )
            old, new = (roc_auc_score(fresh["default"], risk(each, fresh)) for each in (unprotected, made.shared))
            rows.append((old - new, stated.value, *stated.interval))
        real, value, low, high = np.transpose(rows)
        held = ((low <= real) & (real <= high)).sum()
        print(
            f"{kind}: the interval held the real cost in {held} of {len(real)} tables. "
            f"Real cost {real.mean():.4f} (sd {real.std():.4f}), "
            f"stated {value.mean():.4f} ± {(high - value).mean():.4f}.",
            flush=True,
        )


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("check", choices=("calibration", "coverage"))
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--between", type=float, nargs=2, default=(0.03, 0.08))
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3], help="for calibration")
    parser.add_argument("--seed", type=int, default=100, help="for coverage: that of the first table")
    parser.add_argument("--tables", type=int, default=20)
    parser.add_argument("--quick", action="store_true")
    args = parser.parse_args(argv)
    (calibration if args.check == "calibration" else coverage)(args)


if __name__ == "__main__":
    main()
