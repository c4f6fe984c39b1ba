"""Invented rows, and the true value of any statement about them, computed with pandas alone."""

import re

import numpy as np
import pandas as pd

RATE = 0.437


def table(seed=0, rows=2000, gaps=False):
    """The inputs, and labels of two classes, of three, and of a quantity."""
    random = np.random.default_rng(seed)
    x = pd.DataFrame(
        {
            "age": random.integers(18, 80, rows),
            "housing": (random.permutation(rows) < round(RATE * rows)) * 1,
            "income": random.normal(size=rows).round(2),
            "debt": np.where(random.random(rows) < 0.5, 0, random.random(rows).round(2)),
            "job": pd.Categorical(random.choice(["cook", "nurse", "pilot", "vet"], rows, p=[0.4, 0.3, 0.2, 0.1])),
            "loan": pd.Categorical(random.choice(["no", "yes"], rows, p=[0.7, 0.3])),
        }
    )
    score = 2 * x.housing + x.income + (x.age > 50) - (x.job == "nurse") + (x.loan == "yes") + x.debt - 2.5
    for name in ("housing", "income", "job") if gaps else ():
        x[name] = x[name].mask(random.random(rows) < 0.15)
    noisy = (score + random.logistic(size=rows)).to_numpy()
    return x, {"binary": (noisy > 0) * 1, "classes": np.digitize(noisy, [-1.5, 0.5]), "quantity": 20 + 3 * noisy}


def numbers_of(x):
    return x.select_dtypes("number")


def mask(x, text):
    name, sign, rest = re.fullmatch(r"(.+?)(>=|<=|=|>|<)(.+)", text).groups()
    if name not in x and (place := re.fullmatch(r"(?:input |f|Column_)(\d+)", name)):
        name = x.columns[int(place[1])]
    column = x[name] if name in x else pd.get_dummies(x, dummy_na=True)[name] * 1
    if not pd.api.types.is_numeric_dtype(column):
        return column.astype(object).fillna("nan").isin(rest.split(",")).to_numpy()
    if sign == "=":
        return column.isin(list(map(float, rest.split(",")))).to_numpy()
    return {">": column.gt, ">=": column.ge, "<": column.lt, "<=": column.le}[sign](float(rest)).to_numpy()


def true_value(statement, x, y):
    """None for what the rows cannot be asked."""
    figure, column = statement["figure"], statement["column"]
    if re.search("#| after | of the ", f"{statement['of']}{statement['within']}{column}"):
        return None
    labels = y if statement["within"] is None else y[mask(x, statement["within"])]
    if figure in ("mean", "deviation"):
        values = x[column] if column in x else x.iloc[:, int(column.split()[-1])]
        return values.mean() if figure == "mean" else values.std(ddof=0)
    return {
        "rows": lambda: len(x),
        "share": lambda: mask(x, statement["of"]).mean(),
        "label rate": lambda: (labels.astype(str) == statement["of"]).mean(),
        "label mean": lambda: labels.mean(),
    }.get(figure, lambda: None)()


def holds(entry, value):
    return entry["low"] - 1e-9 <= value <= (np.inf if entry["high"] is None else entry["high"] + 1e-9)


def wrong(report, x, y):
    """The statements that do not hold, each with the truth."""
    values = ((each, true_value(each, x, y)) for each in report["statements"])
    return [(each, value) for each, value in values if value is not None and not holds(each, value)]


def figures(report):
    return {each["figure"] for each in report["statements"]}


def width(entry):
    return entry["high"] - entry["low"]
