"""How many rows of each cell a table is sure to have, wherever its rates lie in their bands."""

from collections.abc import Sequence

import numpy as np

from jaxcpi.data.band import Band, percent
from jaxcpi.data.dataset import Group, cell_name, outside_band
from jaxcpi.errors import InputError

_FEWEST_KEPT = 10


def floor_shares(bands: Sequence[Band]) -> np.ndarray:
    """Each cell's least share: ``1 - high`` and ``low`` for one secret, and their products for several."""
    shares = np.ones(1)
    for band in bands:
        shares = np.concatenate([shares * (1 - band.high), shares * band.low])
    return shares


def equal_counts(bands: Sequence[Band], rows: int) -> np.ndarray:
    """The rows to keep of each cell. They depend on the bands and the table's size, and on nothing secret."""
    counts = np.floor(floor_shares(bands) * rows + 1e-6).astype(int)
    if counts.sum() < _FEWEST_KEPT:
        raise InputError(
            f"Equalize would keep only {counts.sum()} of {rows:,} rows for the band "
            f"{' and '.join(band.text for band in bands)}. Give a narrower band with --between."
        )
    return counts


def check_equalizable(groups: Sequence[Group], cell: np.ndarray) -> None:
    """Refuse a table for which the proof does not hold."""
    if fault := outside_band(groups):
        raise InputError(f"{fault} Give a band that holds it, with --between.")
    needed = equal_counts([group.band for group in groups], len(cell))
    present = np.bincount(cell, minlength=len(needed))
    for short in np.flatnonzero(present < needed).tolist():
        raise InputError(
            f"The secrets depend on each other too much for these bands: {percent(present[short] / len(cell))} of the "
            f"rows have {cell_name(groups, short)}, and equalize needs {percent(needed[short] / len(cell))}. "
            "Widen a band with --between."
        )


def pick_rows(generator: np.random.Generator, cell: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """``counts`` rows of each cell, at random and without replacement, in random order."""
    parts = [generator.choice(np.flatnonzero(cell == value), size, replace=False) for value, size in enumerate(counts)]
    return generator.permutation(np.concatenate(parts))


def left_out(groups: Sequence[Group], counts: np.ndarray) -> list[str]:
    """The cells that equalize keeps no row of."""
    return [cell_name(groups, cell) for cell in np.flatnonzero(counts == 0).tolist()]
