"""What the bins or the quantiles of a column say about the share of any group of its values."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from jaxcpi.formats.forest.inputs import LIGHTGBM_ZERO, Input
from jaxcpi.formats.forest.regions import anything
from jaxcpi.formats.scanning.columns import TracedColumn
from jaxcpi.formats.scanning.condition import Condition
from jaxcpi.formats.statement import MEAN, SHARE, TYPICAL, ScanResult, Statement, about


def add_bins(
    found: ScanResult,
    column: TracedColumn,
    edges: np.ndarray,
    shares: np.ndarray,
    where: str,
    *,
    ends: tuple[float, float] | None = None,
    unplaced: float = 0,
    margin: float = 0,
) -> Callable[[Condition], Iterator[Statement]]:
    """Returns the function that tells a group's share.

    Args:
        found: The record to fill.
        column: Its values.
        edges: Between the bins. A bin holds its lower edge.
        shares: Of all rows, in each bin.
        where: The part of the model that has them.
        ends: The least and the greatest value, if they are known.
        unplaced: The share of rows that may be in any group.
        margin: How far off the shares may be. Unless it is 0, the statements are estimates.
    """
    cuts = np.where(edges == 0, -LIGHTGBM_ZERO / 10, np.nextafter(edges, -np.inf))  # As trees part off zero.
    regions = anything(len(shares))._replace(low=np.append(-np.inf, cuts), high=np.append(cuts, np.inf))
    plain = Input(name=column.name, range=ends, gaps=False, single=False).of(column)
    inputs = (plain, plain.guessed(edges, once=False))

    def tell(group: Condition) -> Iterator[Statement]:
        for own in inputs if group.column == column.name and group.of_numbers else ():
            inside, outside = own.sides(regions, group, {})
            low, high = shares[inside & ~outside].sum() - margin, shares[inside | ~outside].sum() + unplaced + margin
            told = Statement(figure=SHARE, low=max(float(low), 0), high=min(float(high), 1), where=where)
            yield replace(told, column=column.name, of=group.text, estimate=bool(margin), assumes=own.assumes)

    found.shares.append(tell)
    return tell


def add_quantiles(found: ScanResult, column: TracedColumn, values: np.ndarray, margin: float, where: str) -> None:
    """``values`` part the rows into bins of equal size. ``margin`` is how far off a share may be."""
    if len(values) < 2 or not np.isfinite(values).all():
        return
    column = column._replace(assumes=(*column.assumes, f"{column.name} has no missing values"))
    step = 1 / (len(values) + 1)
    # Rows that equal a quantile may lie on either side of it, so each such value has a bin of its own.
    distinct, repeats = np.unique(values, return_counts=True)
    edges = np.column_stack([distinct, np.nextafter(distinct, np.inf)]).ravel()
    shares = np.append(np.column_stack([np.ones(len(distinct)), repeats - 1]).ravel(), 1) * step
    add_bins(found, column, edges, shares, where, margin=margin + 2 * step)
    more = {"column": column.name, "estimate": True, "assumes": column.assumes}
    low, high = np.quantile(values, np.clip([0.5 - margin - step, 0.5 + margin + step], 0, 1))
    found.add(about(TYPICAL, (low + high) / 2, (high - low) / 2, where, **more))
    # The outer bins have no known end, and are given three times the others' whole span.
    error = 3 * step * np.ptp(values) + 2 * margin * values.std()
    found.means.append(lambda asked: [about(MEAN, values.mean(), error, where, **more)] if asked == column.name else [])
