"""Shares from XGBoost's later trees, whose Hessians weigh each row by how unsure the trees before them were.

A crowd of stand-in rows is sent through the trees. Each has only the values that the splits on its way have forced
on it. Its leaves give it a score, and so a Hessian, and at every split those that are still free to go either way
make up the side that is short. In the end the crowd's shares are those of the rows, not those of the Hessians.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.formats.forest.counts import Counts, assumed_of
from jaxcpi.formats.forest.inputs import Input
from jaxcpi.formats.forest.regions import NAMED_CODES, Regions, anything, code_masks, narrowed
from jaxcpi.formats.scanning.columns import SURE
from jaxcpi.formats.scanning.condition import Condition
from jaxcpi.formats.statement import SHARE, Statement

_CROWD = 8192
_MOST_TREES = 40
_MOST_LEVELS = 300
_MOST_INPUTS = 256
# The crowd does not know how inputs go together, which matters the more, the more the Hessians vary. Margins are in the
# arcsine of a share's root, and `benchmarks/scan.py` measures how often they hold the truth.
_LEAST_MARGIN, _MARGIN_BY_DOUBT = 0.025, 0.25
# A split sends the categories that are absent at its node to some side too, where stand-ins then make them too common.
# So each category after the fourth adds to the margins, and more to the lower one.
_MARGINS_BY_CATEGORY, _MOST_CATEGORIES = np.array([-0.02, 0.008]), 12


class _Walked(NamedTuple):
    columns: dict[int, int]
    regions: Regions
    """[stand-ins, columns]"""
    doubt: np.ndarray
    """For each of those, how unequal the Hessians were where it was last sent one way or the other."""


@dataclass(frozen=True, eq=False)
class StandInRows:
    counts: Counts
    """Of the first round."""
    outputs: Sequence[int]
    """The class of each tree."""
    start: np.ndarray
    hessians: Callable[[np.ndarray], np.ndarray]
    """From scores to Hessians, both [stand-ins, classes]."""

    def share(self, feature: int, own: Input, group: Condition) -> Statement | None:
        columns, regions, doubt = self._walked
        bits = {code: code for code in own.categories or () if code < NAMED_CODES}
        if feature not in columns or set(own.codes_of(group)) - set(bits):
            return None
        if own.categories is not None and not self._has_gaps:
            own = Input(name=own.name, categories=own.categories, complete=own.complete)
        inside, outside = own.sides(regions.at(np.s_[:, columns[feature]]), group, bits)
        low, high = float((inside & ~outside).mean()), float(1 - (outside & ~inside).mean())
        margin = _LEAST_MARGIN + _MARGIN_BY_DOUBT * (doubt[:, columns[feature]] * (inside != outside)).mean()
        margin += SURE / 2 / self.counts.totals[0] ** 0.5 * bool(self.counts.samples)
        angles = np.arcsin(np.sqrt([low, high])) + np.array([-margin, margin])
        angles += _MARGINS_BY_CATEGORY * np.clip(len(own.categories or ()) - 4, 0, _MOST_CATEGORIES)
        low, high = (np.sin(angles.clip(0, np.pi / 2)) ** 2).tolist()
        more: dict[str, Any] = {"column": own.name, "of": group.text, "estimate": True, "assumes": assumed_of(own)}
        return Statement(figure=SHARE, low=low, high=high, where="sums of Hessians", **more)

    @cached_property
    def _has_gaps(self) -> bool:
        """Splits of categories do not show whether values were missing. Splits of numbers do, and speak for all."""
        return any(each.gaps for each in self.counts.inputs if each.categories is None)

    @cached_property
    def _walked(self) -> _Walked:
        layout, generator = self.counts.layout, np.random.default_rng(0)
        nodes, roots = layout.forest.nodes, layout.forest.roots[:_MOST_TREES]
        splits = np.flatnonzero((nodes.feature >= 0) & (layout.tree < len(roots)))
        reach = np.bincount(nodes.feature[splits], nodes.weight[splits], 1)
        columns = {feature: place for place, feature in enumerate(np.argsort(-reach)[:_MOST_INPUTS].tolist())}
        # All other inputs share a last column, in which nothing is kept.
        column = np.full(layout.forest.features, len(columns))
        column[list(columns)] = np.arange(len(columns))
        regions, masks = anything((_CROWD, len(columns) + 1)), np.zeros((splits.max(initial=0) + 1, 2), np.uint64)
        masks[splits] = code_masks(nodes, splits.tolist())
        for feature, place in columns.items():
            own = self.counts.inputs[feature]
            regions.missing[:, place] = bool(own.gaps) and (own.categories is None or self._has_gaps)
            if own.complete and own.categories and len(own.categories) < NAMED_CODES:
                regions.codes[:, place] = (1 << len(own.categories)) - 1
        doubt, scores, levels = np.zeros(regions.low.shape), np.tile(self.start, (_CROWD, 1)), 0
        for tree, root in enumerate(roots.tolist()):
            if tree % len(self.start) == 0:
                first = tree < len(self.start)
                hessians = np.ones_like(scores) if first else self.hessians(scores)
            sums = self.counts.weight if first else nodes.weight
            mass, at = hessians[:, self.outputs[tree]], np.full(_CROWD, root)
            while len(moving := np.flatnonzero(nodes.feature[at] >= 0)):
                if (levels := levels + 1) > _MOST_LEVELS:
                    return _Walked(columns, regions, doubt)
                node = at[moving]
                cell, test = (
                    (moving, column[nodes.feature[node]]),
                    (layout.threshold[node], masks[node], nodes.missing[node]),
                )
                sides = [narrowed(regions.at(cell), *test, right) for right in (False, True)]
                can_left, can_right = ((side.low < side.high) & (side.codes != 0) | side.missing for side in sides)
                wanted = sums[nodes.left[node]] / np.maximum(sums[node], 1e-300)
                left = _fill_up(node - root, mass[moving], can_left, can_right, wanted, generator.random(len(node)))
                kept, free = cell[1] < len(columns), can_left == can_right
                doubt[moving[free], cell[1][free]] = _variation(node[free] - root, mass[moving][free])
                for part, on_left, on_right in zip(regions, *sides, strict=True):
                    part[moving[kept], cell[1][kept]] = np.where(left, on_left, on_right)[kept]
                at[moving] = np.where(left, nodes.left[node], nodes.right[node])
            scores[:, self.outputs[tree]] += nodes.value[at]
        return _Walked(columns, regions, doubt)


def _fill_up(
    node: np.ndarray,
    mass: np.ndarray,
    can_left: np.ndarray,
    can_right: np.ndarray,
    wanted: np.ndarray,
    luck: np.ndarray,
) -> np.ndarray:
    """Who goes left, so that each node's left side gets the ``wanted`` share of its mass, or as near as can be."""
    free = can_left == can_right
    total, bound, spare = (np.bincount(node, mass * which)[node] for which in (True, can_left & ~free, free))
    chance = (wanted * total - bound) / np.maximum(spare, 1e-300)
    return np.where(free, luck < chance, can_left)


def _variation(node: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """For each, the standard deviation of the masses at its node, over their mean."""
    count, total, squares = (np.bincount(node, mass**power)[node] for power in range(3))
    return np.sqrt(np.maximum(count * squares / np.maximum(total**2, 1e-300) - 1, 0))
