"""Measure ``--across`` itself: how often it finds a planted drift, and how often it raises a false alarm.

python -m scripts.drift --runs 200 --seed 1
python -m scripts.drift --bank $JAXCPI_DATA/bank-full.csv.gz
"""

import argparse
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxcpi.data.dataset import table_dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.synthetic import credit_book, loan_book
from jaxcpi.study.drift.across import FAILED, HELD, UNTESTED, DriftResult, measure_drift
from jaxcpi.tables.read import read_table

Series = Callable[[np.random.Generator, int], np.ndarray]

_ROWS = 500
_SPREADS = {"savings": 4_000, "age": 11, "minutes_on_calls": 8}


def independent(generator: np.random.Generator, periods: int) -> np.ndarray:
    return generator.normal(size=periods)


def random_walk(generator: np.random.Generator, periods: int) -> np.ndarray:
    return np.cumsum(generator.normal(size=periods))


def straight_line(generator: np.random.Generator, periods: int) -> np.ndarray:
    return generator.choice([-1.0, 1.0]) * np.arange(periods)


def smooth_curve(generator: np.random.Generator, periods: int) -> np.ndarray:
    return np.cumsum(random_walk(generator, periods))


def _standard(series: np.ndarray) -> np.ndarray:
    return (series - series.mean()) / series.std()


def periodic_book(generator: np.random.Generator, periods: int, series: Series, planted: float | None) -> pd.DataFrame:
    """A loan book whose rate of arrears follows ``series``, with a standard deviation of 8 points.

    ``savings`` moves by ``planted`` of its standard deviations for each of the rate's. With None, three columns each
    move by 0.3 of theirs along series of their own, which have nothing to do with the rate.
    """
    course = _standard(series(generator, periods))
    period = np.repeat(np.arange(periods), _ROWS)
    wanted = generator.random(len(period)) < 0.5 + 0.08 * course[period]
    pool = loan_book(generator, 2 * len(period), rate=0.5)
    sides = [np.flatnonzero(pool["arrears"] == side) for side in ("no", "yes")]
    rows = np.empty(len(period), int)
    rows[~wanted], rows[wanted] = sides[0][: (~wanted).sum()], sides[1][: wanted.sum()]
    book = pool.iloc[rows].reset_index(drop=True).assign(period=period)
    if planted is not None:
        return book.assign(savings=book["savings"] + planted * _SPREADS["savings"] * course[period])
    for name, spread in _SPREADS.items():
        book[name] += 0.3 * spread * _standard(series(generator, periods))[period]
    return book


def shuffled(generator: np.random.Generator, table: pd.DataFrame, secret: str | None) -> pd.DataFrame:
    """Deal the rows out to the periods at random. Done within each side of a secret, that keeps every period's rate."""
    periods, inside = table["period"].to_numpy().copy(), np.ones(len(table), bool)
    if secret is not None:
        column, value = secret.split("=")
        inside = (table[column] == value).to_numpy()
    for rows in (inside, ~inside):
        periods[rows] = generator.permutation(periods[rows])
    return table.assign(period=periods)


def across(generator: np.random.Generator, table: pd.DataFrame, question: Question, column: str) -> DriftResult:
    return measure_drift(generator, table_dataset(read_table(table), question), column)


def on_loans(generator: np.random.Generator, table: pd.DataFrame) -> DriftResult:
    return across(generator, table, Question(secrets=("arrears=yes",), label="accepts"), "period")


def on_shifted_books(generator: np.random.Generator, periods: int) -> DriftResult:
    """Months of 2,000 loans, in each of which all customers are riskier or safer by one shift of the log-odds."""
    shifts = generator.uniform(-0.5, 0.5, periods)
    book = pd.concat(credit_book(generator, 2_000, shift).assign(period=place) for place, shift in enumerate(shifts))
    question = Question(secrets=("default=1",), label="default", between=((0.03, 0.08),))
    return across(generator, book.reset_index(drop=True), question, "period")


def _book(series: Series, planted: float | None) -> Callable[[np.random.Generator, int], DriftResult]:
    return lambda generator, periods: on_loans(generator, periodic_book(generator, periods, series, planted))


def _dealt(secret: str | None) -> Callable[[np.random.Generator, int], DriftResult]:
    return lambda generator, periods: on_loans(
        generator, shuffled(generator, periodic_book(generator, periods, random_walk, 0.3), secret)
    )


CASES = {
    "planted, independent rates": _book(independent, 0.3),
    "planted faintly, independent rates": _book(independent, 0.1),
    "planted, random walk": _book(random_walk, 0.3),
    "planted, straight line": _book(straight_line, 0.3),
    "shifted books": on_shifted_books,
    "shuffled": _dealt(None),
    "shuffled within each side": _dealt("arrears=yes"),
    "unrelated, independent": _book(independent, None),
    "unrelated random walks": _book(random_walk, None),
    "unrelated straight lines": _book(straight_line, None),
    "unrelated smooth curves": _book(smooth_curve, None),
}


def tally(case: str, periods: int, runs: int, seed: int) -> Counter[str]:
    """How often each status came, and how often each column was named first."""
    counts: Counter[str] = Counter()
    for run in range(runs):
        found = CASES[case](np.random.default_rng([seed, list(CASES).index(case), periods, run]), periods).worst
        counts.update([found.status, *found.columns[:1]])
    return counts


def on_bank(path: str, runs: int, seed: int) -> None:
    """Bank is in order of time, so its row numbers give periods of equal size."""
    bank, generator = pd.read_csv(path, sep=";"), np.random.default_rng(seed)
    bank["period"] = np.arange(len(bank)) * 48 // len(bank)
    print("| Secret | Across | Slices | Rows | Status | AUC | With trends | p | Columns | Alarms when shuffled |")
    for secret in ("y=yes", "housing=yes", "marital=married"):
        question = Question(secrets=(secret,), label="y", drop=("period",))
        for column in ("month", "period"):
            result = across(generator, bank, question, column)
            found, alarms = result.worst, ""
            if column == "period":
                tables = (shuffled(generator, bank, secret) for _ in range(runs))
                count = sum(across(generator, table, question, column).worst.status == FAILED for table in tables)
                alarms = f"{count} of {runs}"
            low, high = found.auc_interval or (np.nan, np.nan)
            print(
                f"| {secret} | {column} | {len(result.slices)} | {found.rows} | {found.status} | {found.auc:.2f} "
                f"({low:.2f} to {high:.2f}) | {found.auc_with_trends:.2f} | {found.p_value:.3f} | "
                f"{', '.join(found.columns or found.suspects)} | {alarms} |"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--periods", type=int, nargs="+", default=[12, 36])
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--bank", metavar="FILE", help="test Bank Marketing, in place of the invented books")
    args = parser.parse_args()
    if args.bank:
        on_bank(args.bank, args.runs, args.seed)
        return
    print("| Case | Periods | Failed | Untested | Held | Names savings first |")
    for case in args.cases:
        for periods in args.periods:
            counts = tally(case, periods, args.runs, args.seed)
            shares = (f"{counts[name] / args.runs:.1%}" for name in (FAILED, UNTESTED, HELD, "savings"))
            print(f"| {case} | {periods} | {' | '.join(shares)} |", flush=True)


if __name__ == "__main__":
    main()
