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


def credit_book(generator: np.random.Generator, rows: int, shift: float = 0.0) -> pd.DataFrame:
    """Loans, and whether each ends in ``default``. About 5% do.

    Args:
        generator: The source of all randomness.
        rows: How many loans.
        shift: Added to every loan's log-odds of default, as when all customers get riskier.
    """
    age = np.round(18 + generator.gamma(4, 6, rows)).clip(max=85)
    score = np.round(generator.normal(650, 60, rows) + 0.7 * (age - 42)).clip(350, 850)
    income = np.round(generator.lognormal(10.5, 0.45, rows) * (0.8 + age / 210), -1)
    debt_ratio, card_use = generator.beta(2, 5, rows).round(3), generator.beta(2, 3, rows).round(3)
    region = generator.choice(["east", "north", "south", "west"], rows, p=[0.2, 0.35, 0.3, 0.15])
    channel = generator.choice(["branch", "broker", "online"], rows, p=[0.3, 0.2, 0.5])
    homeowner = generator.random(rows) < 0.1 + age / 120
    log_odds = shift - 3.6 - (score - 650) / 65 + 2.5 * (debt_ratio - 0.29) + 1.5 * (card_use - 0.4)
    log_odds += 0.4 * (age < 30) + 0.3 * (channel == "broker") + 0.2 * (region == "south") - 0.3 * homeowner
    log_odds -= 0.5 * np.log(income / 36_000)
    return pd.DataFrame(
        {
            "age": age,
            "income": income,
            "score": score,
            "debt_ratio": debt_ratio,
            "card_use": card_use,
            "amount": np.round(generator.lognormal(9, 0.6, rows), -2),
            "region": region,
            "channel": channel,
            "homeowner": np.where(homeowner, "yes", "no"),
            "default": (generator.logistic(size=rows) < log_odds).astype(int),
        }
    )
