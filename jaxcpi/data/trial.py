"""A small sample that is as awkward as its table."""

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import rarest_stratum

_ROWS = 2000
_MOST_CATEGORIES = 500


def trial_rows(dataset: Dataset, number: int) -> np.ndarray:
    """Rows with every class, category and kind of gap. Trials 0 and 1 lean to different sides of the secrets."""
    generator, size = np.random.default_rng(number), min(_ROWS, len(dataset.y) * 3 // 4)
    order = generator.permutation(len(dataset.y))
    several, strata = len(dataset.groups) > 1, rarest_stratum(dataset.groups, dataset.cell)
    columns = [dataset.y, strata]
    if dataset.table is not None:
        for name in dataset.columns:
            cells = dataset.table.frame[name].iloc[dataset.rows]
            coded = dataset.table.kinds[name] == "category" and len(cells.cat.categories) <= _MOST_CATEGORIES
            columns.append((cells.cat.codes if coded else cells.isna()).to_numpy())
    rare = [order[np.unique(column[order], return_index=True)[1]] for column in columns]
    # Cross-validation needs several rows of each class.
    rare += [order[dataset.y[order] == label][:10] for label in range(dataset.y.max() + 1)]
    probabilities = np.where(strata % 2 == 0 if several else strata == 0, 1 + number, 2 - number)
    probabilities = probabilities / np.bincount(strata)[strata]
    drawn = generator.choice(len(order), size - number, p=probabilities / probabilities.sum())
    return generator.permutation(np.concatenate([*rare, drawn]))
