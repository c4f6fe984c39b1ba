"""Ask whether the rows that are selected for eight secrets tell the corners of the bands apart.

    python -m scripts.corners --tables 256

Each table is drawn from one large invented book of loans, tilted so that every secret lies near one end of its
band. The attacker gets the selected rows, and learns from their moments and quantiles which end that was. The control
is a plain random sample of the same size.
"""

import argparse
from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.stats import ttest_ind
from sklearn.linear_model import RidgeCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxcpi.data.groups import Question, outside_band, table_groups
from jaxcpi.data.margins import secret_margins
from jaxcpi.data.raking import rake
from jaxcpi.data.selection import equalized_rows
from jaxcpi.data.synthetic import credit_book
from jaxcpi.errors import InputError
from jaxcpi.tables.read import read_table

BANDS = {
    "default=1": (0.03, 0.08),
    "region=north": (0.32, 0.38),
    "region=south": (0.27, 0.33),
    "age<30": (0.1, 0.18),
    "channel=broker": (0.17, 0.23),
    "homeowner=yes": (0.41, 0.49),
    "mean(income)": (38_500, 42_500),
    "mean(amount)": (9200, 10_200),
}
_NUMBERS = 6
"""How many columns of numbers the book begins with."""
_INSET = 0.12
"""How far inside its band a secret lies, as a share of the width, so that sampling error rarely takes it outside."""


class Simulation(NamedTuple):
    high: np.ndarray
    """[tables, secrets]: which end each secret was at."""
    selected: np.ndarray
    sampled: np.ndarray
    """[tables, statistics]."""
    sizes: Counter[int]
    refused: Counter[str]


def statistics(x: np.ndarray, label: np.ndarray) -> np.ndarray:
    """Each column's mean, spread, covariance with the label, and a few quantiles."""
    quantiles = np.quantile(x[:, :_NUMBERS], [0.01, 0.1, 0.5, 0.9, 0.99], axis=0)
    return np.concatenate([x.mean(axis=0), x.std(axis=0), (label - label.mean()) @ x / len(x), quantiles.ravel()])


def simulate(seed: int, tables: int, rows: int, bands: dict[str, tuple[float, float]], book: int) -> Simulation:
    generator = np.random.default_rng(seed)
    population, (low, top) = credit_book(generator, book), np.array(list(bands.values())).T
    x = pd.get_dummies(population.assign(young=population["age"] < 30)).to_numpy(float)
    label, table = population["default"].to_numpy(), read_table(population)
    question = Question(secrets=tuple(bands), between=tuple(bands.values()))
    margins = secret_margins(table_groups(table, question, np.arange(book))[0])
    # In a Hadamard design, every pair of secrets meets in all four corners equally often.
    design = hadamard(16)[:, 1 : len(bands) + 1] > 0
    tilts = [rake(margins, np.ones(book), low + (top - low) * np.where(high, 1 - _INSET, _INSET)) for high in design]
    found, sizes, refused = [], Counter[int](), Counter[str]()
    for corner in generator.permutation(tables) % len(design):
        drawn = generator.choice(book, rows, p=tilts[corner])
        groups, cell = table_groups(table, question, drawn)
        if outside_band(groups):
            refused["outside a band"] += 1
            continue
        try:
            selected = drawn[equalized_rows(generator, groups, cell, np.arange(rows), rows)]
        except InputError:
            refused["by raking"] += 1
            continue
        sizes[len(selected)] += 1
        found.append((design[corner], *(statistics(x[own], label[own]) for own in (selected, drawn[: len(selected)]))))
    high, selected, sampled = map(np.array, zip(*found, strict=True))
    return Simulation(high, selected, sampled, sizes, refused)


def attack_auc(features: np.ndarray, high: np.ndarray) -> float:
    def auc(attacker: RidgeCV, x: np.ndarray, y: np.ndarray) -> float:
        return float(roc_auc_score(y, attacker.predict(x)))

    attacker = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-1, 4, 11)))
    return float(cross_val_score(attacker, features, high, cv=StratifiedKFold(4), scoring=auc).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tables", type=int, default=256)
    parser.add_argument("--rows", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=2)
    args = parser.parse_args()
    found = simulate(args.seed, args.tables, args.rows, BANDS, 200_000)
    print(f"Tables by the number of rows selected: {dict(found.sizes)}. Refused: {dict(found.refused)}.\n")
    print(
        "| Secret | AUC on a random sample | AUC on the selected rows | Largest t of a statistic |\n"
        + "| --- " * 4
        + "|"
    )
    for secret, high in zip(BANDS, found.high.T, strict=True):
        varied = found.selected[:, found.selected.std(axis=0) > 1e-12]
        largest = np.abs(ttest_ind(varied[high], varied[~high]).statistic).max()
        aucs = " | ".join(f"{attack_auc(each, high):.2f}" for each in (found.sampled, found.selected))
        print(f"| `{secret}` | {aucs} | {largest:.1f} |")


if __name__ == "__main__":
    main()
