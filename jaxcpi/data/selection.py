"""The rows that equalize selects: a sample whose distribution is the same wherever the secrets lie in their bands.

One secret has a fixed quota for each stratum. Several are raked to public values, by ``jaxcpi.data.anchors``.
"""

import math
from collections.abc import Sequence

import numpy as np

from jaxcpi.data.anchors import check_probabilities, find_anchors, keep_probabilities, select_raked
from jaxcpi.data.groups import Group, outside_band, over_cells
from jaxcpi.data.weights import case_control
from jaxcpi.errors import InputError

_FEWEST_KEPT = 10


def floor_shares(groups: Sequence[Group]) -> np.ndarray:
    """Each cell's least share: ``1 - high`` and ``low`` for one rate, and the products for independent secrets."""
    return over_cells(group.mix.floor for group in groups)


def equal_counts(groups: Sequence[Group], rows: int) -> np.ndarray:
    """Each cell's quota. It depends on the bands and the table's size, and on nothing secret."""
    counts = np.floor(floor_shares(groups) * rows + 1e-6).astype(int)
    require_kept(groups, counts.sum(), rows)
    return counts


def require_kept(groups: Sequence[Group], kept: int, rows: int) -> None:
    if kept < _FEWEST_KEPT:
        raise InputError(
            f"Equalize would keep only {kept} of {rows:,} {groups[0].units.noun} for the band "
            f"{' and '.join(group.band.text for group in groups)}. Give a narrower band with --between."
        )


def quotas(group: Group, size: int) -> np.ndarray:
    """For a single secret: how many units of each stratum to select, as from a table of ``size`` units."""
    if (sample := case_control([group])) is None:
        return equal_counts([group], size)
    counts = np.full(2, sample.quota * size // len(group.units.among(np.arange(len(group.values)))))
    require_kept([group], counts.sum(), size)
    return counts


def selection_probabilities(groups: Sequence[Group], cell: np.ndarray) -> np.ndarray:
    """Each row's probability of being selected. For a single mean, it is the average over the row's stratum.

    Raises:
        InputError: For a table for which the proof does not hold.
    """
    if fault := outside_band(groups):
        raise InputError(f"{fault} Give a band that holds it, with --between.")
    units, group = groups[0].units.among(np.arange(len(cell))), groups[0]
    if len(groups) > 1:
        anchors = find_anchors(groups)
        require_kept(groups, count := math.floor(anchors.kept * len(units) + 1e-6), len(units))
        check_probabilities(groups, units, probabilities := keep_probabilities(groups, anchors, units, count))
        return group.units.spread(probabilities)
    needed = quotas(group, len(units))
    present = np.bincount(cell[units], minlength=len(needed))
    for short in np.flatnonzero(present < needed).tolist():
        advice = "Give a wider band with --between."
        if group.units.weights is not None and group.side_weights is None:
            advice = (
                f"The band must also hold the unweighted figure, {group.band.show(np.nanmean(group.values[units]))}."
            )
        raise InputError(
            f"Equalize needs {needed[short]:,} {group.units.noun} with {group.mix.names[short]}, and the table has "
            f"{present[short]:,}. {advice}"
        )
    return (needed / present)[cell]  # type: ignore[no-any-return]


def check_equalizable(groups: Sequence[Group], cell: np.ndarray) -> None:
    """Refuse a table for which the proof does not hold."""
    selection_probabilities(groups, cell)


def equalized_rows(
    generator: np.random.Generator, groups: Sequence[Group], cell: np.ndarray, rows: np.ndarray, size: int
) -> np.ndarray:
    """Select among ``rows`` as for a table of ``size`` rows. The result is in random order, and has whole customers.

    Check the whole table with ``check_equalizable`` first. A part of it, such as a training split, may then still
    lack a few rows by chance, and gives what it has.
    """
    group, units = groups[0], groups[0].units.among(rows)
    if group.units.customers is not None or group.side_weights is not None:
        # The number of rows is not public here, so it must not scale the quotas.
        size = len(units)
    if len(groups) == 1:
        counts = np.minimum(quotas(group, size), np.bincount(cell[units], minlength=len(group.mix.names)))
        return group.units.rows_of(generator, select_rows(generator, groups, cell, units, counts))
    anchors = find_anchors(groups)
    require_kept(groups, count := math.floor(anchors.kept * size + 1e-6), size)
    probabilities = keep_probabilities(groups, anchors, units, count)
    if len(rows) == len(cell):
        check_probabilities(groups, units, probabilities)
    return group.units.rows_of(generator, select_raked(generator, anchors, units, probabilities.clip(max=1)))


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


def left_out(groups: Sequence[Group], rows: int) -> list[str]:
    """The strata that equalize keeps no row of, from a table of so many."""
    return [
        name
        for group in groups
        for name, least in zip(group.mix.names, group.mix.floor, strict=True)
        if least * rows + 1e-6 < 1
    ]


def reweighted_to(group: Group, selected: np.ndarray, value: float) -> np.ndarray:
    """A factor for each of the ``selected`` rows, under which their units have this share. It uses no other row."""
    inside = group.values[selected] == 1
    share = np.mean(group.values[group.units.among(selected)] == 1)
    return np.where(inside, value / max(share, 1e-300), (1 - value) / max(1 - share, 1e-300))
