"""``protect --estimator lightgbm --quick`` on large tables: what its model loses, and how its time and memory grow.

    python -m benchmarks.full_size cost
    python -m benchmarks.full_size growth

The shared ``model.txt`` is opened with LightGBM, and scored on rows that jaxcpi was never given, beside LightGBM's own
fit on all the rows that it was.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import lightgbm
import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

from benchmarks.output import Row, parser_for, publish
from benchmarks.process import run_jaxcpi
from benchmarks.timing import timed
from jaxcpi.data.synthetic import loan_book

_UNSEEN = 200_000


def measure(name: str, table: pd.DataFrame, unseen: int, label: str, secret: str, seed: int) -> Row:
    table = table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))
    x, y = table.drop(columns=label), table[label] == "yes"
    fits = [timed(lambda: lightgbm.LGBMClassifier(verbose=-1).fit(x[unseen:], y[unseen:])) for _ in range(3)]
    fit_seconds, whole = float(np.median([seconds for seconds, _ in fits])), fits[0][1]
    with tempfile.TemporaryDirectory() as folder:
        table[unseen:].to_parquet(data := Path(folder, "table.parquet"), index=False)
        words = ("protect", data, "--label", label, "--secret", secret, "--between", "30%", "70%", "--seed", seed)
        flags = ("--estimator", "lightgbm", "--quick", "--json", "--out", out := Path(folder, "out"))
        done = run_jaxcpi((*words, *flags), Path(folder))
        shared = lightgbm.Booster(model_file=out / "share" / "model.txt")
    model = json.loads(done.stdout)["model"]
    before, after = (roc_auc_score(y[:unseen], each.predict(x[:unseen])) for each in (whole.booster_, shared))
    stated = model["cost"][0]
    return {
        "table": f"{name}, seed {seed}",
        "rows": len(table) - unseen,
        "shared rows": model["rows"],
        "AUC, all rows": f"{before:.4f}",
        "AUC, shared": f"{after:.4f}",
        "real cost": f"{before - after:.4f}",
        "stated cost": "{:.4f} ({:.4f} to {:.4f})".format(stated["value"], *stated["interval"]),
        "one fit, s": fit_seconds,
        "protect, s": done.seconds,
        "× one fit": done.seconds / fit_seconds,
        "peak MB": done.peak_mb,
    }


def loans(rows: int, seed: int) -> Row:
    table = loan_book(np.random.default_rng(seed), rows + _UNSEEN)
    return measure("loan_book", table, _UNSEEN, "accepts", "arrears=yes", seed)


def costs(path: str, seeds: list[int]) -> Iterator[Row]:
    bank = pd.read_csv(path, sep=";")
    for seed in seeds:
        yield loans(300_000, seed)
        yield measure("Bank", bank.sample(frac=1, random_state=seed), 10_000, "y", "housing=yes", seed)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("study", choices=("cost", "growth"))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    sizes = (300_000, 1_000_000, 3_000_000)
    rows = list(costs(args.data, args.seeds)) if args.study == "cost" else [loans(n, args.seeds[0]) for n in sizes]

    def draw(axes: Any) -> None:
        axes.loglog([row["rows"] for row in rows], [row["protect, s"] for row in rows], "o")
        axes.set(xlabel="Rows", ylabel="Seconds for protect --quick")

    publish(args.out, f"full-size-{args.study}", {args.study: rows}, draw)


if __name__ == "__main__":
    main()
