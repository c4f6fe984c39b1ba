"""A partner against equalized models: the three cases, and what helps.

python -m scripts.partner.cases planted known flipped --seed 1
python -m scripts.partner.cases forest forest-leaves-20 --seed 1 --shadows 32 --victims 48
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from lightgbm import LGBMClassifier
from sklearn.ensemble import RandomForestClassifier

from jaxcpi.data.dataset import Dataset
from jaxcpi.defenses.equalize import PROOF
from jaxcpi.defenses.proof import Proof
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.study.partner.attack import PartnerResult, attack_secret
from jaxcpi.study.partner.rows import known_rows
from jaxcpi.study.session.defense_choice import DefenseChoice, choose
from scripts.partner.setups import WOMEN_IN_SALES, bank, census, planned

_BANK = {"label": "y", "secret": "housing=yes", "between": (0.3, 0.7), "defense": "equalize"}


def _on_bank(rows: int, **arguments: Any) -> Callable[[int], dict[str, Any]]:
    return lambda seed: {"table": bank(rows, seed), **_BANK, **arguments}


def _flipped(seed: int) -> dict[str, Any]:
    # Equalize keeps 19,500 of a table's 20,000 rows.
    secret = {"label": "income", "secret": WOMEN_IN_SALES, "worlds": (0.01, 0.035), "rows": 19_500}
    return {"table": census(), **secret, "defense": "equalize", "estimator": "lightgbm", "poison": 120}


def _boosted(**settings: Any) -> LGBMClassifier:
    return LGBMClassifier(verbose=-1, **settings)


_OVERFITTED = {"hidden": (32, 16), "epochs": 30, "learning_rate": 0.01, "batch_size": 128}
CASES = {
    "planted": _on_bank(20_000, estimator="lightgbm", poison=100),
    "known": _on_bank(20_000, estimator="random-forest", known_rows=300, access="queries"),
    "flipped": _flipped,
    "forest": _on_bank(5_000, estimator=RandomForestClassifier(50), known_rows=300),
    "forest-leaves-20": _on_bank(5_000, estimator=RandomForestClassifier(50, min_samples_leaf=20), known_rows=300),
    "boosted": _on_bank(5_000, estimator=_boosted(), known_rows=300),
    "boosted-l2": _on_bank(5_000, estimator=_boosted(reg_lambda=100), known_rows=300),
    "logistic": _on_bank(5_000, estimator="logistic", known_rows=300),
    "network": _on_bank(5_000, **_OVERFITTED, known_rows=300),
    "network-dp": _on_bank(5_000, **_OVERFITTED, known_rows=300, epsilon=1.0),
    "forest-left-out": _on_bank(5_000, estimator=RandomForestClassifier(50), known_rows=300, leave_out=True),
    "boosted-poison": _on_bank(5_000, estimator=_boosted(), poison=100),
    "boosted-leaves-200-poison": _on_bank(5_000, estimator=_boosted(min_child_samples=200), poison=100),
    "boosted-l2-poison": _on_bank(5_000, estimator=_boosted(reg_lambda=100), poison=100),
    "logistic-poison": _on_bank(5_000, estimator="logistic", poison=100),
    "network-poison": _on_bank(5_000, **_OVERFITTED, poison=100),
    "network-dp-poison": _on_bank(5_000, **_OVERFITTED, poison=100, epsilon=1.0),
}


@dataclass(frozen=True, eq=False)
class _LeavingOut(DefenseChoice):
    """Equalize, by an owner who first removes the partner's rows from the table."""

    removed: Any = ()

    @property
    def proof(self) -> Proof:
        def select(generator: np.random.Generator, dataset: Dataset, rows: np.ndarray, size: int) -> np.ndarray:
            return PROOF.select(generator, dataset, rows[~np.isin(rows, self.removed)], size - len(self.removed))

        return replace(PROOF, select=select)


def measure(epsilon: float | None = None, leave_out: bool = False, **arguments: Any) -> PartnerResult:
    """With ``epsilon``, the equalized rows are trained on with DP-SGD."""
    plan, built = planned(**arguments)
    if epsilon is not None:
        selected = replace(plan, recipe=replace(plan.recipe, rows=sum(built.details["rows_by_cell"])))
        noisy = selected.build(Runtime(), choose("dp-sgd", epsilon)).defense
        built = replace(built, defense=built.defense._replace(update=noisy.update))
    if leave_out:
        known = known_rows(plan, built, 0, arguments["known_rows"])
        built = replace(built, choice=_LeavingOut(built.choice.name, built.choice.settings, removed=known.index))
    return attack_secret(plan, Runtime(), built, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="+", choices=CASES)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--shadows", type=int)
    parser.add_argument("--victims", type=int)
    args = parser.parse_args()
    for name in args.cases:
        found = measure(**CASES[name](args.seed), seed=args.seed, shadows=args.shadows, victims=args.victims)
        leak, (low, high) = found.leak, found.leak.auc_interval
        print(
            f"{name}: {found.verdict} by {leak.attack}, AUC {leak.auc:.3f} ({low:.2f} to {high:.2f}), error "
            f"{leak.error_points:.2f}, with exact membership {found.exact_error_points:.2f}, blind "
            f"{leak.blind_error_points:.2f}, {leak.victims} victims, tables of {found.table_rows} rows"
        )
        for each in found.tried:
            print(f"  on shadows, {each.attack} ({each.column}): AUC {each.auc:.3f}, error {each.error_points:.2f}")
        if (rows := found.membership) is not None:
            print(f"  membership: AUC {rows.auc:.3f}, {rows.tpr_at_1pct_fpr:.1%} at 1% false positives", flush=True)


if __name__ == "__main__":
    main()
