"""Attack a series of releases from one table, with independent selections and with ``--after``.

    python -m scripts.series --tables 120

The attacker has every release. It reads the overlap between the selected rows, as from files of ``equalize``, or the
variation between naive Bayes models that were fitted on them. It learns what these say about the rate from other
tables, by cross-validation.
"""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import cross_val_predict
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler

from jaxcpi.data.groups import Question, table_groups
from jaxcpi.data.selection import equalized_rows
from jaxcpi.data.series.candidates import Candidates
from jaxcpi.data.series.record import first_record
from jaxcpi.data.series.top_up import top_up
from jaxcpi.errors import InputError
from jaxcpi.tables.read import read_table
from jaxcpi.tables.table import Table

QUESTION = Question(secrets=("late=1",), between=((0.3, 0.7),))
INPUTS = [f"x{number}" for number in range(20)]
GROWTH = {"fixed": 0.0, "growing": 0.02}
"""New rows in each month, as a share of the first table."""


class Case(NamedTuple):
    table: str
    releases: int
    selection: str
    attack: str


def invented_table(generator: np.random.Generator, rate: float, rows: int, later: int) -> Table:
    """The first ``rows`` have the rate exactly. A later month may lie outside the band by chance."""
    late = np.append(generator.permutation(rows) < rate * rows, generator.random(later) < rate)
    inputs = generator.normal(0.3 * late[:, None], size=(len(late), len(INPUTS)))
    return read_table(pd.DataFrame(inputs, columns=INPUTS).assign(late=late.astype(int)))


def selections(generator: np.random.Generator, table: Table, sizes: list[int]) -> dict[str, list[np.ndarray]]:
    """Each release's rows, from the table's first ``sizes`` rows."""
    found: dict[str, list[np.ndarray]] = {"independent": [], "--after": []}
    record = None
    for rows in map(np.arange, sizes):
        groups, cell = table_groups(table, QUESTION, rows)
        candidates = Candidates(table, rows, groups, cell, {}, tuple(table.kinds))
        found["independent"].append(equalized_rows(generator, groups, cell, rows, len(rows)))
        if record is None:
            selected = found["independent"][0]
            record = first_record(candidates, selected, int(generator.integers(2**32)))
        else:
            # An owner who is refused keeps the last release for another month.
            with suppress(InputError):
                selected, record, _ = top_up(record, candidates, len(rows))
        found["--after"].append(selected)
    return found


def overlap(x: np.ndarray, y: np.ndarray, releases: list[np.ndarray]) -> np.ndarray:
    """[steps, sides]: the share of a release's rows that the one before had too."""
    return np.array([[np.isin(new[y[new] == side], old).mean() for side in (0, 1)] for old, new in pairwise(releases)])


def variation(x: np.ndarray, y: np.ndarray, releases: list[np.ndarray]) -> np.ndarray:
    """[steps, sides]: how far a model's means and variances lie from those of the one before."""
    models = [GaussianNB().fit(x[rows], y[rows]) for rows in releases]
    stored = np.array([np.hstack([model.theta_, model.var_ / np.sqrt(2)]) for model in models])
    # Rounded, since the order of rows alone changes the last digits.
    return (np.diff(stored, axis=0).round(9) ** 2).mean(axis=2)  # type: ignore[no-any-return]


def attack(seed: int, tables: int, rows: int, lengths: tuple[int, ...]) -> Iterator[tuple[Case, np.ndarray, float]]:
    """Each case, the attacker's error on every table, and the mean error of a blind guess."""
    generator = np.random.default_rng(seed)
    rates = generator.uniform(0.31, 0.69, tables)
    evidence: dict[Case, list[np.ndarray]] = {}
    for rate, (name, growth) in product(rates, GROWTH.items()):
        sizes = [round(rows * (1 + growth * month)) for month in range(max(lengths))]
        table = invented_table(generator, rate, rows, sizes[-1] - rows)
        x, y = table.frame[INPUTS].to_numpy(), table.frame["late"].to_numpy(int)
        for (selection, releases), read in product(selections(generator, table, sizes).items(), (overlap, variation)):
            steps = read(x, y, releases)
            for length in lengths:
                evidence.setdefault(Case(name, length, selection, read.__name__), []).append(
                    steps[: length - 1].mean(0)
                )
    attacker = make_pipeline(StandardScaler(), PolynomialFeatures(2), RidgeCV(np.logspace(-3, 4, 15)))
    for case, features in sorted(evidence.items()):
        estimates = cross_val_predict(attacker, np.array(features), rates).clip(0.3, 0.7)
        yield case, np.abs(estimates - rates), float(np.abs(rates - 0.5).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tables", type=int, default=120)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    print("| Table | Releases | Selection | Attack | Error in points | Blind guess |\n" + "| --- " * 6 + "|")
    for case, errors, blind in attack(args.seed, args.tables, args.rows, (2, 12)):
        error = f"{100 * errors.mean():.1f} ± {100 * errors.std() / np.sqrt(len(errors)):.1f}"
        print(f"| {' | '.join(map(str, case))} | {error} | {100 * blind:.1f} |")


if __name__ == "__main__":
    main()
