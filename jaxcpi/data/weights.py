"""Row weights under the proof. A weight that restores a sample to the whole book can hold the secret exactly."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxcpi.data.groups import Group, is_side_of
from jaxcpi.data.margins import secret_margins
from jaxcpi.data.raking import rake
from jaxcpi.errors import InputError
from jaxcpi.tables.spelling import quoted
from jaxcpi.tables.table import Table

_DIGITS_OF_THE_BOOK = 3


class CaseControl(NamedTuple):
    """A sample of all units of one side, with weight 1, and some of the others, which have one larger weight."""

    quota: int
    """The units to select of each side: what the complete side has at least. The sample's own size is not public."""
    weights: np.ndarray
    """For the selected units outside and inside the group."""


def case_control(groups: Sequence[Group]) -> CaseControl | None:
    """None if the weights follow no secret. Raises ``InputError`` if they do, and the table is no such sample."""
    if (group := next((group for group in groups if group.side_weights is not None), None)) is None:
        return None
    assert group.side_weights is not None and group.units.weights is not None
    complete, weights, band = int(np.argmin(group.side_weights)), group.units.weights, group.band
    units = group.units.among(np.arange(len(weights)))
    sampled = group.values != complete
    if (weights[~sampled] != 1).any() or np.ptp(weights[sampled]) > 0 or sampled[units].mean() < 0.5:
        raise InputError(
            f"No proof holds with these weights, which follow the secret: on average {group.side_weights[1]:.3g} "
            f"with {group.text}, and {group.side_weights[0]:.3g} without. The weights, and the number of rows of such "
            "a sample, can give the secret away. Give the whole table that the sample was drawn from, or a sample of "
            "all rows of the smaller side, with weight 1, and at least as many others, with one weight."
        )
    # Rounding a weight moves the total by a trace of the secret.
    book = float(f"{weights[units].sum():.{_DIGITS_OF_THE_BOOK}g}")
    least = np.array([1 - band.high, band.low]) * book
    count = math.floor(least[complete] + 1e-6)
    return CaseControl(count, least / max(least[complete], 1e-300))


def check_undeclared_weights(table: Table, rows: np.ndarray, groups: Sequence[Group], columns: Iterable[str]) -> None:
    """Refuse a column that has one weight for each side of a secret, and would reach the model as it is."""
    for name in (name for name in columns if table.kinds[name] == "number"):
        values = table.frame[name].to_numpy()[rows]
        low, high = values.min(), values.max()
        # Small whole numbers are more likely another coding of the secret's own column.
        if not 0 < low < high or (low % 1 == 0 and high % 1 == 0 and (low != 1 or high <= 2)):
            continue
        for group in groups:
            if name != group.column and is_side_of(values == low, group) and is_side_of(values == high, group):
                raise InputError(
                    f"No proof holds for these rows. Column {quoted(name)} has one value with {group.text} and another "
                    "without, as a sampling weight does, and such a weight gives the secret away. If it is one, add "
                    f"--weight {quoted(name)}. Otherwise leave the column out."
                )


def public_weights(groups: Sequence[Group], selected: np.ndarray) -> np.ndarray | None:
    """A weight for every row of the table, worked out from the ``selected`` rows and public figures alone.

    The selected rows' weights are raked until weighting changes none of their secret figures. That removes any factor
    which the owner applied to one side, as post-stratification does. The scale is rounded to a power of two.
    """
    if (own := groups[0].units.weights) is None:
        return None
    if (sample := case_control(groups)) is not None:
        return sample.weights[groups[0].values.astype(int)]  # type: ignore[no-any-return]
    margins = secret_margins(groups).at(selected)
    counts = np.maximum(margins.counted.sum(axis=0), 1)
    raked = rake(margins, own[selected], margins.centers + margins.scales * margins.features.sum(axis=0) / counts)
    if raked is None:
        raise InputError("Too many of the selected rows have a weight of 0. Remove such rows from the table.")
    scale = 2.0 ** round(math.log2(own[selected].mean()))
    weights = np.full(len(own), scale)
    # Raking's last digits depend on where it started.
    weights[selected] = (raked * len(selected) * scale).astype(np.float32)
    return weights
