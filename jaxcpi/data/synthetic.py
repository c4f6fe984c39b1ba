"""An invented lender's table, for the demo and for measuring the audit where the truth is known."""

import numpy as np
import pandas as pd


def loan_book(generator: np.random.Generator, rows: int, rate: float = 0.4, effect: float = 1.0) -> pd.DataFrame:
    """Customers, whether each is in ``arrears``, and whether each ``accepts`` an offer.

    Args:
        generator: The source of all randomness.
        rows: How many customers.
        rate: The chance of arrears.
        effect: How much customers in arrears differ from the others. At 0 they do not, in any other column.
    """
    arrears = generator.random(rows) < rate
    age, income, savings, tenure, calls = generator.normal(size=(5, rows))
    income = income - 0.5 * effect * arrears
    channel = generator.integers(3, size=rows)
    interest = 1.2 * income + 0.9 * savings - 0.6 * age + 0.7 * np.abs(tenure) + 0.5 * channel - 1.6
    interest += effect * arrears * (0.8 * calls - 0.5)
    return pd.DataFrame(
        {
            "age": np.round(45 + 11 * age).clip(18),
            "income": np.round(42_000 + 9_000 * income, -1),
            "savings": np.round(15_000 + 4_000 * savings, -1),
            "years_as_customer": np.round(9 + 2.5 * tenure, 1).clip(0),
            "minutes_on_calls": np.round(30 + 8 * calls).clip(0),
            "channel": np.array(["branch", "phone", "web"])[channel],
            "region": generator.choice(["east", "north", "south", "west"], rows),
            "arrears": np.where(arrears, "yes", "no"),
            "accepts": np.where(generator.logistic(size=rows) < 1.5 * interest, "yes", "no"),
        }
    )
