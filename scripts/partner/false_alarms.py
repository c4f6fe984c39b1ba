"""How often the partner's attacks find a leak of a coin flip that no model sees. There is no defense.

python -m scripts.partner.false_alarms --runs 60 --seed 1
"""

import argparse

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier

from jaxcpi.data.synthetic import loan_book
from jaxcpi.verdict.rule import LEAKS
from scripts.partner.setups import partner_only

_ROWS = 3000


def coin_table(seed: int) -> pd.DataFrame:
    """Exactly half of the rows have heads, so that all runs share their compiled programs."""
    generator = np.random.default_rng(seed)
    return loan_book(generator, _ROWS).assign(coin=generator.permutation(np.resize(["heads", "tails"], _ROWS)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=60)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    # Deep trees on few rows learn the quirks of their pool, which is what makes false alarms. One tree would not do:
    # it always gives the same answers on its own rows.
    options = {"label": "accepts", "secret": "coin=heads", "drop": "coin", "estimator": RandomForestClassifier(5)}
    for flag in ("known_rows", "poison"):
        seeds = range(1000 * args.seed, 1000 * args.seed + args.runs)
        found = [
            partner_only(coin_table(seed), **options, **{flag: 100}, rows=800, shadows=16, victims=32, seed=seed)
            for seed in seeds
        ]
        areas, alarms = [each.leak.auc for each in found], sum(each.verdict == LEAKS for each in found)
        print(
            f"{flag}: {alarms} alarms in {args.runs} runs, AUC {np.mean(areas):.3f} ± {np.std(areas):.3f}", flush=True
        )


if __name__ == "__main__":
    main()
