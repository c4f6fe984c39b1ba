"""Finding the columns that tell old rows from new ones.

How many old rows a release had to add depends on the new rows' rate. An outsider who can see a row's age learns that.
"""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxcpi.data.series.candidates import Candidates

ROWS_PER_CUSTOMER = "the number of a customer's rows"
_LEVEL = 1e-6
_MOST_CATEGORIES, _MOST_COMPARED = 50, 20_000


def age_columns(candidates: Candidates, pairs: Iterable[tuple[np.ndarray, np.ndarray]]) -> list[str]:
    """The columns in which the two sets of rows of any of these pairs differ by more than chance."""
    table, customers = candidates.table, candidates.groups[0].units.customers
    columns = {
        name: table.frame[name].iloc[candidates.rows]
        for name in table.kinds
        if table.reasons.get(name) != "nested data"
    }
    if customers is not None:
        columns[ROWS_PER_CUSTOMER] = pd.Series(np.bincount(customers)[customers])
    pairs = [(first[:_MOST_COMPARED], second[:_MOST_COMPARED]) for first, second in pairs if len(first) and len(second)]
    ranks = {name: pd.factorize(_comparable(cells), sort=True)[0] + 1 for name, cells in columns.items()}
    return [name for name, own in ranks.items() if any(_differ(own[first], own[second]) for first, second in pairs)]


def _comparable(cells: pd.Series) -> pd.Series:
    return cells.astype(str) if cells.dtype == object else cells


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    """By the Kolmogorov-Smirnov test, and for a few categories also by the chi-squared test."""
    from scipy.stats import chi2_contingency, ks_2samp

    if ks_2samp(first, second, method="asymp").pvalue < _LEVEL:
        return True
    if (levels := max(first.max(), second.max()) + 1) > _MOST_CATEGORIES:
        return False
    counts = np.stack([np.bincount(each, minlength=levels) for each in (first, second)])
    counts = counts[:, counts.sum(axis=0) * counts.sum(axis=1).min() >= 5 * counts.sum()]
    return bool(counts.shape[1] > 1 and counts.any(axis=1).all() and chi2_contingency(counts).pvalue < _LEVEL)
