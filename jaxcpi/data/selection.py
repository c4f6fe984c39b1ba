"""How many rows of each cell a table is sure to have, wherever its rates lie in their bands."""

from collections.abc import Sequence

import numpy as np

from jaxcpi.data.band import percent
from jaxcpi.data.groups import Group, cell_name, outside_band, over_cells
from jaxcpi.errors import InputError

_FEWEST_KEPT = 10


def floor_shares(groups: Sequence[Group]) -> np.ndarray:
    """Each cell's least share: ``1 - high`` and ``low`` for one rate, and the products for several secrets."""
    return over_cells(group.mix.floor for group in groups)


def equal_counts(groups: Sequence[Group], rows: int) -> np.ndarray:
    """The rows to keep of each cell. They depend on the bands and the table's size, and on nothing secret."""
    counts = np.floor(floor_shares(groups) * rows + 1e-6).astype(int)
    if counts.sum() < _FEWEST_KEPT:
        raise InputError(
            f"Equalize would keep only {counts.sum()} of {rows:,} rows for the band "
            f"{' and '.join(group.band.text for group in groups)}. Give a narrower band with --between."
        )
    return counts


def check_equalizable(groups: Sequence[Group], cell: np.ndarray) -> None:
    """Refuse a table for which the proof does not hold."""
    if fault := outside_band(groups):
        raise InputError(f"{fault} Give a band that holds it, with --between.")
    needed = equal_counts(groups, len(cell))
    present = np.bincount(cell, minlength=len(needed))
    for short in np.flatnonzero(present < needed).tolist():
        raise InputError(
            f"The secrets depend on each other too much for these bands: {percent(present[short] / len(cell))} of the "
            f"rows have {cell_name(groups, short)}, and equalize needs {percent(needed[short] / len(cell))}. "
            "Widen a band with --between."
        )


def select_rows(
    generator: np.random.Generator, groups: Sequence[Group], cell: np.ndarray, rows: np.ndarray, counts: np.ndarray
) -> np.ndarray:
    """Of ``rows``, ``counts`` of each cell, at random and without replacement, in random order."""
    probabilities = [group.chance for group in groups if group.chance is not None]
    parts = []
    for value, size in enumerate(counts):
        members = rows[cell[rows] == value]
        if probabilities:
            members = generator.permutation(members)
            parts.append(
                members[_in_proportion(generator, np.prod([each[members] for each in probabilities], axis=0), size)]
            )
        else:
            parts.append(generator.choice(members, size, replace=False))
    return generator.permutation(np.concatenate(parts))


def _in_proportion(generator: np.random.Generator, weights: np.ndarray, size: int) -> np.ndarray:
    """Exactly ``size`` places, each with a chance in proportion to its weight, by systematic sampling."""
    probabilities = np.zeros(len(weights))
    while (unsure := probabilities < 1).any():
        probabilities[unsure] = weights[unsure] * (size - (~unsure).sum()) / max(weights[unsure].sum(), 1e-300)
        if probabilities.max() <= 1:
            break
        probabilities = probabilities.clip(max=1)
    places = np.searchsorted(np.cumsum(probabilities), generator.random() + np.arange(size))
    return np.minimum(places, len(weights) - 1)  # type: ignore[no-any-return]


def left_out(groups: Sequence[Group], counts: np.ndarray) -> list[str]:
    """The cells that equalize keeps no row of."""
    return [cell_name(groups, cell) for cell in np.flatnonzero(counts == 0).tolist()]
