"""Attack equalized loan books whose default rate moves because all customers get riskier, with and without remedies.

    python -m scripts.remedy --books 400 --seed 1

The attacker is handed the selected rows themselves, which tell at least as much as any model of them. It has the
other books with their true rates, and knows the true probability of default of every loan.
"""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, RidgeCV
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import cross_val_predict
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from jaxcpi.data.groups import Question, table_groups
from jaxcpi.data.selection import check_equalizable, equalized_rows
from jaxcpi.data.synthetic import credit_book
from jaxcpi.errors import InputError
from jaxcpi.tables.read import read_table

BAND = (0.03, 0.08)
_POPULATION = 500_000


class Remedy(NamedTuple):
    question: Question
    hidden: tuple[str, ...] = ()
    """Columns that are dropped."""


def _pinned(column: str, defaulters: tuple[float, float], others: tuple[float, float]) -> Remedy:
    secrets, within = ("default=1", f"mean({column})", f"mean({column})"), (None, "default=1", "default=0")
    return Remedy(Question(secrets=secrets, within=within, between=(BAND, defaulters, others)))


_RATE_ALONE = Question(secrets=("default=1",), between=(BAND,))
REMEDIES = {
    "none": Remedy(_RATE_ALONE),
    "drop the credit score": Remedy(_RATE_ALONE, ("score",)),
    "each side's mean credit score": _pinned("score", (595, 615), (650, 656)),
    "each side's mean pd": _pinned("pd", (0.10, 0.14), (0.036, 0.050)),
    "each side's mean rough pd": _pinned("rough_pd", (0.10, 0.14), (0.036, 0.050)),
}


def inputs_of(book: pd.DataFrame) -> pd.DataFrame:
    inputs = pd.get_dummies(book.drop(columns="default"), drop_first=True).astype(float)
    return (inputs - inputs.mean()) / inputs.std()


class Population:
    """Loans with their true log-odds, and the probabilities of two scorecards that were fitted on earlier loans.

    ``pd`` has all the terms of the generator's own formula, and ``rough_pd`` lacks the two that are not linear.
    """

    def __init__(self, generator: np.random.Generator, rows: int = _POPULATION, earlier: int = 50_000) -> None:
        book = credit_book(generator, rows + earlier)
        linear, defaults = inputs_of(book), book["default"]
        full = linear.assign(young=book["age"] < 30, log_income=np.log(book["income"] / 36_000))
        self.inputs, self.book = linear.iloc[:rows], book.iloc[:rows].copy()
        for name, terms in (("pd", full), ("rough_pd", linear)):
            scorecard = LogisticRegression(solver="newton-cholesky").fit(terms.iloc[rows:], defaults.iloc[rows:])
            self.book[name] = scorecard.predict_proba(terms.iloc[:rows])[:, 1].round(5)
        truth = LogisticRegression(solver="newton-cholesky").fit(full.iloc[:rows], defaults.iloc[:rows])
        self.log_odds = truth.decision_function(full.iloc[:rows])
        self._shifts = np.linspace(-1, 1, 21)
        self._rates = [_sigmoid(self.log_odds + shift).mean() for shift in self._shifts]

    def draw(self, generator: np.random.Generator, kind: str, rate: float, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """A book's loans, and which of them default."""
        if kind == "shifted":
            loans, shift = generator.integers(len(self.book), size=rows), np.interp(rate, self._rates, self._shifts)
            return loans, generator.random(rows) < _sigmoid(self.log_odds[loans] + shift)
        defaults, sides = generator.random(rows) < rate, self.book["default"].to_numpy()
        loans = np.empty(rows, int)
        for side in (0, 1):
            loans[defaults == side] = generator.choice(np.flatnonzero(sides == side), (defaults == side).sum())
        return loans, defaults


def _sigmoid(log_odds: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-log_odds))


def selected(
    generator: np.random.Generator, population: Population, loans: np.ndarray, defaults: np.ndarray, question: Question
) -> np.ndarray:
    """The places in the book of the rows that ``protect`` would train on."""
    frame = pd.DataFrame({name: population.book[name].to_numpy()[loans] for name in ("pd", "rough_pd", "score")})
    rows = np.arange(len(loans))
    groups, cell = table_groups(read_table(frame.assign(default=defaults.astype(int))), question, rows)
    check_equalizable(groups, cell)
    return equalized_rows(generator, groups, cell, rows, len(rows))


def visible_figures(population: Population, hidden: tuple[str, ...]) -> np.ndarray:
    """For each loan: the visible inputs, and powers of the best probability and log-odds of default that they give."""
    inputs, log_odds = population.inputs.drop(columns=list(hidden)).to_numpy(), population.log_odds
    if hidden:
        basis = np.column_stack([inputs, np.ones(len(inputs))])
        log_odds = basis @ np.linalg.lstsq(basis[:100_000], log_odds[:100_000])[0]
    risk, powers = _sigmoid(log_odds), np.arange(1, 4)
    return np.column_stack([inputs, risk[:, None] ** powers, (log_odds[:, None] + 3) ** powers]).astype(np.float32)


def attackers_error(figures: np.ndarray, rates: np.ndarray) -> float:
    """The least cross-validated error of three attackers, as a share of a blind guess's."""
    ridge = make_pipeline(StandardScaler(), RidgeCV(np.logspace(-2, 4, 13)))
    neighbors = make_pipeline(StandardScaler(), KNeighborsRegressor(25))
    squares = np.hstack([figures, (figures - figures.mean(axis=0)) ** 2])
    estimates = (
        cross_val_predict(attacker, seen, rates, cv=10)
        for attacker, seen in ((ridge, figures), (ridge, squares), (neighbors, figures))
    )
    return min(np.abs(each - rates).mean() for each in estimates) / np.abs(rates - np.median(rates)).mean()


class Measurement(NamedTuple):
    remedy: str
    error: float
    """The attacker's, as a share of a blind guess's."""
    kept: float
    cost: float
    """In the task AUC of a logistic regression."""
    refused: int


def measure(
    population: Population, kind: str, books: int, rows: int, seed: int, names: list[str]
) -> Iterator[Measurement]:
    generator = np.random.default_rng([seed, kind == "shifted"])
    # The true rates stay a little inside the band, so that a book's own rate does too.
    drawn = [population.draw(generator, kind, rate, rows) for rate in generator.uniform(0.0325, 0.0775, books)]
    test_loans, test_defaults = population.draw(generator, kind, 0.055, 100_000)

    def task_auc(loans: np.ndarray, defaults: np.ndarray, inputs: np.ndarray) -> float:
        model = LogisticRegression(solver="newton-cholesky").fit(inputs[loans], defaults)
        return roc_auc_score(test_defaults, model.decision_function(inputs[test_loans]))

    unprotected = np.array([task_auc(*book, population.inputs.to_numpy()) for book in drawn[:5]])
    for name in names:
        question, hidden = REMEDIES[name]
        visible, inputs = visible_figures(population, hidden), population.inputs.drop(columns=list(hidden)).to_numpy()
        figures, rates, costs, kept = [], [], [], 0
        for place, (loans, defaults) in enumerate(drawn):
            try:
                own = selected(generator, population, loans, defaults, question)
            except InputError:
                continue
            sides = [loans[own[defaults[own] == side]] for side in (0, 1)]
            figures.append(np.concatenate([[*visible[side].mean(axis=0, dtype=float), len(side)] for side in sides]))
            rates.append(defaults.mean())
            kept = len(own)
            if place < len(unprotected):
                costs.append(unprotected[place] - task_auc(loans[own], defaults[own], inputs))
        error = attackers_error(np.array(figures), np.array(rates))
        yield Measurement(name, error, kept / rows, float(np.mean(costs)), books - len(rates))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--books", type=int, default=400)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--earlier", type=int, default=50_000, help="the loans that the scorecards are fitted on")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kinds", nargs="+", choices=("shifted", "resampled"), default=["shifted", "resampled"])
    parser.add_argument("--remedies", nargs="+", choices=list(REMEDIES), default=list(REMEDIES))
    args = parser.parse_args()
    population = Population(np.random.default_rng(args.seed), earlier=args.earlier)
    print("| Books | Remedy | Attacker's error, of a blind guess's | Rows kept | Cost in task AUC | Books refused |")
    for kind in args.kinds:
        for name, error, kept, cost, refused in measure(
            population, kind, args.books, args.rows, args.seed, args.remedies
        ):
            print(f"| {kind} | {name} | {error:.0%} | {kept:.0%} | {cost:.4f} | {refused} |", flush=True)


if __name__ == "__main__":
    main()
