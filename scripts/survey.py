"""Measure ``survey`` itself: its AUC against a real attack, the coverage of its intervals, and its false alarms.

python -m scripts.survey attack
python -m scripts.survey coverage --bank $JAXCPI_DATA/bank-full.csv.gz
python -m scripts.survey noise
python -m scripts.survey scaling
"""

import argparse
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge

from jaxcpi.data.figures import Figure, figure_of
from jaxcpi.data.groups import Question
from jaxcpi.data.synthetic import loan_book
from jaxcpi.study.survey import FigureLeak, SurveyedModel, separations, survey_table, surveyed_model
from jaxcpi.tables.read import read_table
from jaxcpi.tables.table import Table
from jaxcpi.verdict.auc import auc
from jaxcpi.verdict.predicted_auc import band_auc

LABELS = {"logistic": "accepts", "multiclass": "interest", "ridge": "spend"}
_SMALL_TABLES, _LARGE_TABLES = (500, 2_000, 10_000), (25_000, 100_000, 200_000, 400_000, 800_000)


def customers(generator: np.random.Generator, rows: int, family: str) -> pd.DataFrame:
    """The invented loan book, with a label for this kind of model. No linear model fits any of them exactly."""
    book = loan_book(generator, rows)
    if family == "logistic":
        return book
    accepts, arrears = book.pop("accepts") == "yes", book["arrears"] == "yes"
    spend = (
        accepts + arrears * (book["age"] - 45) / 60 + (book["channel"] == "web") * (book["savings"] - 15_000) / 15_000
    )
    spend += generator.normal(0, 0.5, rows)
    if family == "ridge":
        return book.assign(spend=spend)
    return book.assign(interest=np.array(["low", "middle", "high"])[np.digitize(spend, (0, 0.7))])


def noise(generator: np.random.Generator, rows: int, family: str) -> pd.DataFrame:
    """Independent columns: even, skewed, common and rare. The label depends on none of them."""
    labels = {
        "logistic": np.where(generator.random(rows) < 0.1, "yes", "no"),
        "multiclass": generator.choice(["low", "middle", "high"], rows, p=(0.6, 0.3, 0.1)),
        "ridge": generator.gamma(2, size=rows),
    }
    return pd.DataFrame(
        {
            **{f"normal_{place}": generator.normal(size=rows) for place in range(3)},
            "skewed": generator.lognormal(0, 0.7, rows),
            "coin": generator.choice(["heads", "tails"], rows),
            "rare": np.where(generator.random(rows) < 0.03, "yes", "no"),
            "kind": generator.choice(list("abcdef"), rows, p=(0.4, 0.25, 0.2, 0.1, 0.04, 0.01)),
            LABELS[family]: labels[family],
        }
    )


def figures_like(table: Table, model: SurveyedModel, leaks: list[FigureLeak]) -> list[Figure]:
    """The same secrets and bands, on another table."""
    questions = (Question(secrets=(each.secret,), between=((each.band.low, each.band.high),)) for each in leaks)
    return [figure_of(table, model.rows, question) for question in questions]


def real_attack(generator: np.random.Generator, model: SurveyedModel, figure: Figure, models: int) -> float:
    """Fit models with scikit-learn, on fresh draws. A least-squares attacker learns from half, and reads the other."""
    x, y = np.asarray(model.regression.x[:-1].T, float), np.asarray(model.regression.y)
    y = y.argmax(axis=0) if model.family == "multiclass" else y[0]
    band, mix = figure.group.band, figure.group.mix
    strata = [np.flatnonzero(figure.stratum == each) for each in range(len(mix.names))]
    values, weights = band.sample(generator.permutation((np.arange(models) + 0.5) / models)), []
    fitter: Any = Ridge() if model.family == "ridge" else LogisticRegression(solver="newton-cholesky", tol=1e-8)
    for value in values:
        counts = np.diff(np.round(np.cumsum(mix.at(value)) * model.size), prepend=0).astype(int)
        rows = np.concatenate([generator.choice(own, count) for own, count in zip(strata, counts, strict=True)])
        fitter.fit(x[rows], y[rows])
        weights.append(np.append(fitter.coef_, fitter.intercept_))
    features, estimates = np.column_stack([weights, np.ones(models)]), np.zeros(models)
    for known in (even := np.arange(models) % 2 == 0, ~even):
        estimates[~known] = features[~known] @ np.linalg.lstsq(features[known], values[known], rcond=1e-6)[0]
    return auc(estimates, values > band.middle)


def against_attacks(
    seed: int, family: str, size: int, models: int, secrets: tuple[str, ...]
) -> Iterator[tuple[Any, ...]]:
    """Survey a table of twenty times the model's rows, and attack models of other rows from the same population."""
    generator, label = np.random.default_rng([seed, list(LABELS).index(family)]), LABELS[family]
    questions = [Question(secrets=(secret,)) for secret in secrets]
    leaks = list(survey_table(read_table(customers(generator, 20 * size, family)), label, questions, size).figures)
    population = read_table(customers(generator, 200 * size, family))
    model = surveyed_model(population, label, size, (), None)
    for leak, figure in zip(leaks, figures_like(population, model, leaks), strict=True):
        yield leak.secret, leak.auc, real_attack(generator, model, figure, models)


def covered(
    population: pd.DataFrame, label: str, rows: int, tables: int, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each figure's interval held the truth, and each table's all at once. The model is as large as the table.

    Tables are drawn with replacement, so the truth is the population's own closed form, with nothing taken off.
    """
    whole = read_table(population)
    model, truths = surveyed_model(whole, label, rows, (), None), {}
    each_figure, each_table = [], []
    for _ in range(tables):
        table = read_table(population.iloc[generator.integers(len(population), size=rows)])
        leaks = survey_table(table, label).figures
        new = [leak for leak in leaks if (leak.secret, leak.band) not in truths]
        for leak, (figure, found) in zip(new, separations(model, figures_like(whole, model, new)), strict=True):
            assert isinstance(figure, Figure) and found is not None
            truths[leak.secret, leak.band] = band_auc(float(found.squared), rows)
        held = [
            each.auc_interval[0] - 5e-4 <= truths[each.secret, each.band] <= each.auc_interval[1] + 5e-4
            for each in leaks
        ]
        each_figure += held
        each_table.append(all(held))
    return np.array(each_figure), np.array(each_table)


def false_alarms(seed: int, family: str, rows: int, tables: int) -> int:
    """The tables in which an input's figure leaks. The label's own figure truly does, through the intercept."""
    generator, label = np.random.default_rng([seed, list(LABELS).index(family), rows]), LABELS[family]
    surveys = (survey_table(read_table(noise(generator, rows, family)), label) for _ in range(tables))
    return sum(any(each.leaks and label not in each.secret for each in survey.figures) for survey in surveys)


def _attack(args: argparse.Namespace) -> None:
    secrets, gaps = ("arrears=yes", "channel=web", "region=east", "mean(minutes_on_calls)", "years_as_customer>9"), []
    print("| Model | Figure | Survey | Real attack |")
    for family in args.families:
        for secret, predicted, real in against_attacks(args.seed, family, 1_000, args.runs or 800, secrets):
            gaps.append(predicted - real)
            print(f"| {family} | {secret} | {predicted:.3f} | {real:.3f} |", flush=True)
    print(f"Mean absolute gap {np.abs(gaps).mean():.3f}, largest {np.abs(gaps).max():.3f}, mean {np.mean(gaps):+.3f}")


def _coverage(args: argparse.Namespace) -> None:
    generator = np.random.default_rng(args.seed)
    populations = {family: (customers(generator, 100_000, family), LABELS[family]) for family in args.families}
    if args.bank:
        populations = {"Bank": (pd.read_csv(args.bank, sep=";").drop(columns=["pdays", "previous"]), "y")}
    print("| Population | Rows | Intervals | Cover | Tables in which all cover |")
    for name, (population, label) in populations.items():
        for rows in args.rows or _SMALL_TABLES:
            figures, tables = covered(population, label, rows, args.runs or 30, generator)
            print(
                f"| {name} | {rows:,} | {len(figures):,} | {figures.mean():.1%} | {tables.sum()} of {len(tables)} |",
                flush=True,
            )


def _noise(args: argparse.Namespace) -> None:
    print("| Model | Rows | Tables that show a leak |")
    for family in args.families:
        for rows in args.rows or _SMALL_TABLES:
            tables = args.runs or 100
            print(f"| {family} | {rows:,} | {false_alarms(args.seed, family, rows, tables)} of {tables} |", flush=True)


def _scaling(args: argparse.Namespace) -> None:
    print("| Model | Rows | CPU microseconds a row, once compiled: median | least | most |")
    for family in args.families:
        for rows in args.rows or _LARGE_TABLES:
            table, times = read_table(customers(np.random.default_rng(args.seed), rows, family)), []
            survey_table(table, LABELS[family], [Question(secrets=("arrears=yes",))])
            for _ in range(args.runs or 5):
                start = time.process_time()
                survey_table(table, LABELS[family])
                times.append((time.process_time() - start) / rows * 1e6)
            print(f"| {family} | {rows:,} | {np.median(times):.1f} | {min(times):.1f} | {max(times):.1f} |", flush=True)


def main() -> None:
    parts: dict[str, Callable[[argparse.Namespace], None]] = {
        "attack": _attack,
        "coverage": _coverage,
        "noise": _noise,
        "scaling": _scaling,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=list(parts))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--runs", type=int, help="tables of each size, or for `attack` the models of each figure")
    parser.add_argument("--rows", type=int, nargs="+", help="the tables' sizes, for all parts but `attack`")
    parser.add_argument("--families", nargs="+", choices=list(LABELS), default=list(LABELS))
    parser.add_argument("--bank", metavar="FILE", help="for `coverage`: Bank Marketing as the population")
    args = parser.parse_args()
    if args.rows and args.part == "attack":
        parser.error("`attack` takes no --rows: its models have 1,000")
    parts[args.part](args)


if __name__ == "__main__":
    main()
