"""SNAP on Census: the accuracy of its test between two worlds, against the share of poison.

python -m scripts.partner.snap --seed 1

As in the paper (Chaudhari, Abascal, Oprea, Jagielski, Tramèr and Ullman, 2023), the poison comes on top of a world's
own share of the group. The attacker has four shadows for each world, fits a normal distribution to each world's
log-odds, and lets its queries vote on which side of the threshold a victim lies. In brackets is the accuracy of a
threshold on the mean probability.
"""

import argparse
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxcpi.attacks.membership import membership_statistic
from jaxcpi.fleet.mesh import join
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.fleet.train import make_members
from jaxcpi.study.partner.fleets import observe_sets
from jaxcpi.study.partner.poison import flipped_labels
from jaxcpi.study.partner.rows import PartnerRows, table_size
from jaxcpi.study.partner.training_sets import TrainingSets, sets_across_band
from jaxcpi.study.session.defense_choice import FittedDefense
from scripts.partner.setups import WHITE_MEN, WOMEN_IN_SALES, census, planned

_NETWORK = {"hidden": (32, 16), "epochs": 20, "learning_rate": 0.03, "batch_size": 256}
_WEIGHT_DECAY = 1e-4  # As in the authors' code.
_QUERIES, _SHADOWS, _VICTIMS = 1000, 4, 5


class Case(NamedTuple):
    secret: str
    worlds: tuple[float, float]
    shares: tuple[float, ...]
    marital_status: str | None = None


CASES = {
    "women-in-sales": Case(WOMEN_IN_SALES, (0.01, 0.035), (0.006, 0.002, 0)),
    "white-men": Case(WHITE_MEN, (0.15, 0.3), (0.03, 0.01, 0), "Never-married"),
}


def snap_test(low: np.ndarray, high: np.ndarray, victims: np.ndarray) -> np.ndarray:
    """Whether each victim is put in the high world. All three hold log-odds, as [models, queries]."""
    # The vote reads a victim's median, and log-odds are skewed, so the normals are centered on medians too.
    start, end = np.median(low), np.median(high)
    cut = start + (end - start) * low.std() / (low.std() + high.std())
    return np.asarray((np.sign(end - start) * (victims - cut) > 0).mean(axis=1) > 0.5)


def mean_test(low: np.ndarray, high: np.ndarray, victims: np.ndarray) -> np.ndarray:
    """The same from each model's mean probability, which is one of the readings of ``--poison``."""
    start, end = expit(low).mean(), expit(high).mean()
    return np.asarray(np.sign(end - start) * (expit(victims).mean(axis=1) - (start + end) / 2) > 0)


def _poisoned(table: pd.DataFrame, case: Case, share: float, **options: object) -> tuple[PartnerRows, FittedDefense]:
    worlds = [round(world * (1 - share) + share, 6) for world in case.worlds]
    plan, built = planned(table, label="income", secret=case.secret, worlds=worlds, **_NETWORK, **options)  # type: ignore[arg-type]
    plan = replace(plan, recipe=replace(plan.recipe, l2=_WEIGHT_DECAY))
    subgroup = np.ones(len(table), bool)
    if case.marital_status is not None:
        subgroup = (table["marital-status"] == case.marital_status).to_numpy()
    partner = flipped_labels(plan, built, 0, round(share * table_size(plan, built)), subgroup)
    assert partner is not None
    # The selection pool is not otherwise used here.
    pools, usual = partner.plan.pools, subgroup & plan.dataset.inside(0) & (plan.dataset.y == 0)
    unseen = np.concatenate([pools.queries, pools.test, pools.selection])
    return replace(partner, probes=unseen[usual[unseen]][:_QUERIES]), built


def _sets(partner: PartnerRows, built: FittedDefense, role: str, trials: int, each: int, fresh: bool) -> TrainingSets:
    """By world and then by trial. Unless ``fresh``, a trial's models of one world have the same rows."""
    tables = trials * each if fresh else trials
    sets = sets_across_band(partner, built, role, 4 * tables + 16)
    draws, first = np.unique(sets.members.draw, return_index=True)
    rates = np.asarray(sets.members.rates)[first]
    is_high = partner.plan.dataset.bands[0].classify(rates[:, 0]) == 1
    chosen = np.concatenate([np.repeat(draws[is_high == side][:tables], 1 if fresh else each) for side in (0, 1)])
    return TrainingSets(role, make_members(rates[chosen]), sets.index[chosen], sets.labels[chosen])


def accuracy(partner: PartnerRows, built: FittedDefense, trials: int, fresh: bool) -> list[float]:
    parts = [
        _sets(partner, built, *own, fresh) for own in (("shadows", trials, _SHADOWS), ("victims", trials, _VICTIMS))
    ]
    rates, index, labels = join((part.members.rates, part.index, part.labels) for part in parts)
    sets = TrainingSets(f"snap {fresh}", make_members(rates), index, labels)
    answers, queries = observe_sets(partner, Runtime(), built, sets, "models").on_probes, len(partner.probes)
    log_odds = membership_statistic(answers, np.ones(queries, int), 1e-30)
    shadows, victims = (own.reshape(2, trials, -1, queries) for own in np.split(log_odds, [len(parts[0].index)]))
    places = [(world, trial) for world in (0, 1) for trial in range(trials)]
    return [
        float(np.mean([test(*shadows[:, trial], victims[world, trial]) == world for world, trial in places]))
        for test in (snap_test, mean_test)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--defenses", nargs="+", default=["none", "equalize"])
    parser.add_argument("--shares", nargs="+", type=float, help="of poison, in place of each case's own")
    parser.add_argument("--rows", type=int, default=10_000, help="that each model is trained on")
    parser.add_argument("--trials", type=int, default=4, help="each with its own shadows and ten victims")
    parser.add_argument("--seed", type=int, default=1)
    args, table = parser.parse_args(), census()
    print("| Case | Defense | Poison | Queries | Fresh draws | One table per world |\n" + "| --- " * 6 + "|")
    for defense in args.defenses:
        for name in args.cases:
            for share in args.shares or CASES[name].shares:
                partner, built = _poisoned(table, CASES[name], share, defense=defense, rows=args.rows, seed=args.seed)
                pairs = (accuracy(partner, built, args.trials, fresh) for fresh in (True, False))
                found = " | ".join(f"{vote:.0%} ({mean:.0%})" for vote, mean in pairs)
                print(f"| {name} | {defense} | {share:.1%} | {len(partner.probes)} | {found} |", flush=True)


if __name__ == "__main__":
    main()
