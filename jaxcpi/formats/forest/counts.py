"""What the counts at a forest's nodes say about the shares of groups, and about the label inside them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcpi.formats.forest.inputs import Input, Sides
from jaxcpi.formats.forest.regions import Cuts, Layout
from jaxcpi.formats.scanning.columns import SURE
from jaxcpi.formats.scanning.condition import Condition
from jaxcpi.formats.statement import LABEL_MEAN, LABEL_RATE, MEAN, SHARE, SINGLE, ScanResult, Statement, about

WHOLE_WEIGHTS = "If rows had whole numbers as weights, each counts as that many rows."
_UNKNOWN_SKEW = 4.0
_WIDEST = 0.5
_TRIED_CUTS = 4
_CLASSES_IN_GROUPS = 5
_MANY_SPLITS = 8
_MOST_INPUTS = 1_000


class Labels(NamedTuple):
    """The sum of the labels at each node of one tree. For a class, that is the number of its rows."""

    tree: int
    sums: np.ndarray
    """Over all the forest's nodes."""
    name: str | None
    """The class, or None for a quantity."""
    spread: float = 0.0
    """A quantity's standard deviation, or more."""
    assumes: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True, eq=False)
class Counts:
    layout: Layout
    inputs: Sequence[Input]
    weight: np.ndarray
    trees: np.ndarray
    """Those whose weights are counts."""
    where: str = "node counts"
    samples: float = 0
    """0 if each tree counts all rows. Else each counts a random sample, and this many trees in a row share one."""
    skew: float = 1
    """How many times as much one row may count as another."""
    slack: float = 0
    """How far rounding may have moved a share."""
    estimate: bool = False
    assumes: tuple[str, ...] = ()
    labels: Sequence[Labels] = ()
    guess: Callable[[int, Input, Condition], Statement | None] | None = None
    """Another source of a group's share."""
    _cuts: dict[object, Cuts] = field(default_factory=dict, init=False)

    @cached_property
    def totals(self) -> np.ndarray:
        return self.weight[self.layout.forest.roots]

    @cached_property
    def places(self) -> dict[str, int]:
        return {each.name: place for place, each in enumerate(self.inputs)}

    def tell(self, found: ScanResult) -> None:
        found.shares.append(self.shares)
        found.means.append(self.means)
        nodes = self.layout.forest.nodes
        reach = np.bincount(nodes.feature + 1, nodes.weight, len(self.inputs) + 1)[1:]
        for feature in np.argsort(-reach, kind="stable")[: min(np.count_nonzero(reach), _MOST_INPUTS)].tolist():
            for group in self._groups(feature):
                shares = [each for each in self._shares(feature, self.inputs[feature], group) if each.width <= _WIDEST]
                found.add(*shares)
                for labels in self.labels[:_CLASSES_IN_GROUPS] if shares else ():
                    found.add(*self._label_within(feature, group, labels))
        for labels in self.labels[:_CLASSES_IN_GROUPS]:
            found.add(*self._labels_at_the_top(labels))

    def weighted(self, skew: float | None = None) -> "Counts":
        """For weights that are not counts. ``skew`` is None if nothing tells how unequal they are."""
        if skew is not None:
            return replace(self, skew=skew)
        assumes = (*self.assumes, f"no row weighs over {_UNKNOWN_SKEW:g} times as much as another")
        return replace(self, skew=_UNKNOWN_SKEW, estimate=True, assumes=assumes)

    def shares(self, group: Condition) -> Iterator[Statement]:
        """What holds for sure, and what holds if the input is of the kind that its thresholds suggest."""
        if (feature := self.places.get(group.column)) is not None:
            own = self.inputs[feature]
            if (own.categories is None) == group.of_numbers:
                yield from self._shares(feature, own, group)
                if (guessed := self._guessed(feature)) is not own:
                    yield from self._shares(feature, guessed, group)

    def means(self, column: str) -> Iterator[Statement]:
        """A mean is the least value plus the area under the share of rows above each value."""
        if (feature := self.places.get(column)) is None:
            return
        own, cuts = self._guessed(feature), self._thresholds(feature)
        if own.range is None or own.gaps or own.categories is not None or not len(cuts) or not len(self.trees):
            return
        cuts = np.floor(cuts) if own.whole else cuts
        edges = np.unique(np.clip([*own.range, *cuts[:: len(cuts) // 256 + 1]], *own.range))
        shares = [self._counted(feature, own, Condition(column, ">", (edge,))) for edge in edges.tolist()]
        lows, highs, steps = (
            np.array([each.low for each in shares]),
            np.array([each.high for each in shares]),
            np.diff(edges),
        )
        # Rows above an edge are at least one more, if they are whole.
        least = lows[1:] @ (steps - own.whole) + own.whole * lows[:-1].sum()
        yield replace(shares[0], figure=MEAN, of=None, low=edges[0] + least, high=edges[0] + highs[:-1] @ steps)

    def _thresholds(self, feature: int) -> np.ndarray:
        return np.unique(self.layout.threshold[self.layout.splits_of(feature)])

    def _guessed(self, feature: int) -> Input:
        once = len(self.layout.splits_of(feature)) >= _MANY_SPLITS and not self.layout.is_split_twice(feature)
        return self.inputs[feature].guessed(self._thresholds(feature), once)

    def _groups(self, feature: int) -> list[Condition]:
        """Each category, or the cut that is told best among those that part the most rows."""
        own, splits = self.inputs[feature], self.layout.splits_of(feature)
        if not own.name:
            return []
        if own.categories is not None:
            return [Condition(own.name, "=", (own.categories[code],)) for code in own.bits_for()]
        splits = splits[abs(self.layout.threshold[splits]) < 1e38]
        cuts, index = np.unique(self.layout.threshold[splits], return_inverse=True)
        heaviest = np.argsort(-np.bincount(index, self.layout.forest.nodes.weight[splits]), kind="stable")
        groups = [own.above(cut) for cut in cuts[heaviest[:_TRIED_CUTS]].tolist()]

        def looseness(group: Condition) -> float:
            told = self._shares(feature, own, group)
            return min(
                (each.width / _spread(((each.low or 0) + (each.high or 0)) / 2, 1e3) for each in told), default=1
            )

        return [min(groups, key=looseness)] if len(groups) > 1 else groups

    def _shares(self, feature: int, own: Input, group: Condition) -> Iterator[Statement]:
        counted = [self._counted(feature, own, group)] if len(self.trees) else []
        yield from counted
        guess = self.guess(feature, own, group) if self.guess else None
        for other in counted if guess and not self.estimate else ():
            low, high = (np.clip(end or 0, other.low, other.high).item() for end in (guess.low, guess.high))  # type: ignore[union-attr]
            guess = replace(guess, low=low, high=high) if 0 < high - low < 0.8 * other.width else None  # type: ignore[type-var]
        yield from [guess] if guess else []

    def _settled(self, feature: int, own: Input, group: Condition) -> Sides:
        """The highest nodes whose rows all lie inside the group, and those whose rows all lie outside."""
        bits = own.bits_for(own.codes_of(group))
        if (key := (feature, *bits)) not in self._cuts:
            self._cuts.clear()
            self._cuts[key] = self.layout.cuts_of(feature, bits)
        children, before, regions = self._cuts[key]
        inside, outside = own.sides(regions, group, bits)
        if inside[-1] or outside[-1]:
            return Sides(*(self.layout.forest.roots[: None if side[-1] else 0] for side in (inside, outside)))
        # A region that is both can hold no row. If its node has some, the file's ranges do not cover them.
        fresh = ~(inside | outside)[before] & (inside != outside)[:-1]
        return Sides(children[fresh & inside[:-1]], children[fresh & outside[:-1]])

    def _counted(self, feature: int, own: Input, group: Condition) -> Statement:
        totals = self.totals[self.trees]
        inside, outside = (
            np.bincount(self.layout.tree[at], self.weight[at], len(self.totals))[self.trees]
            for at in self._settled(feature, own, group)
        )
        if self.samples:
            low, rest = (_from_samples(side, inside + outside, totals, self.samples) for side in (inside, outside))
            high = 1 - rest
        else:
            low, high = (inside / totals).max(), ((totals - outside) / totals).min()
        crossed, (low, high) = low > high + 1e-9, sorted((low, high))
        if crossed:  # The trees counted different rows after all.
            low, high = low - (error := SURE * _spread(low, totals.min())), high + error
        low, high = np.clip([low - self.slack, high + self.slack], 0, 1).tolist()
        if self.skew > 1:
            low, high = low / (low + self.skew * (1 - low)), self.skew * high / (self.skew * high + 1 - high)
        unsure = bool(self.estimate or self.samples or crossed)
        more = {"column": own.name, "of": group.text, "estimate": unsure, "assumes": self.assumes + assumed_of(own)}
        return Statement(figure=SHARE, low=low, high=high, where=self.where, **more)  # type: ignore[arg-type]

    def _label_within(self, feature: int, group: Condition, labels: Labels) -> Iterator[Statement]:
        own, root = self.inputs[feature], self.layout.forest.roots[labels.tree]
        inside, outside = (at[self.layout.tree[at] == labels.tree] for at in self._settled(feature, own, group))
        rows, hits, total = self.weight[inside].sum(), labels.sums[inside].sum(), self.weight[root]
        open_rows, open_hits = (
            total - rows - self.weight[outside].sum(),
            labels.sums[root] - hits - labels.sums[outside].sum(),
        )
        if not rows or (labels.name is None and open_rows):
            return
        # Other trees may tell how many of the unsettled rows are in the group.
        share = self._counted(feature, own, group)
        ends = (0, total) if share.estimate else (total * (share.low or 0), total * (share.high or 0))
        fewest, most = np.clip(np.array(ends) - rows, 0, open_rows)
        misses, gains = np.clip([open_rows - open_hits, open_hits], fewest, most) if open_rows else (0, 0)
        low = (hits + max(misses - open_rows + open_hits, 0) * bool(open_rows)) / (rows + misses)
        high = (hits + min(gains, open_hits) * bool(open_rows)) / (rows + gains)
        told = self._label(labels, low, high, rows, group.text, (own,))
        if labels.name is None or told.width <= _WIDEST / 2:
            yield told

    def _labels_at_the_top(self, labels: Labels) -> Iterator[Statement]:
        """A tree tells the label at each of its nodes. These are the two that part all rows."""
        nodes, root = self.layout.forest.nodes, self.layout.forest.roots[labels.tree]
        if (feature := nodes.feature[root]) < 0 or not (own := self.inputs[feature]).name:
            return
        if own.categories is None:
            right = own.above(self.layout.threshold[root])
            groups = [right, right._replace(relation="<=" if right.relation == ">" else "<")]
        else:
            left = [code in nodes.subsets.get(root, ()) for code in own.categories]
            sides = (
                tuple(name for name, on in zip(own.categories.values(), left, strict=True) if on == side)
                for side in (0, 1)
            )
            groups = [Condition(own.name, "=", names) for names in sides if 0 < len(names) <= 8]
        for group in groups:
            yield from self._label_within(feature, group, labels)

    def _label(
        self, labels: Labels, low: float, high: float, rows: float, within: str, inputs: Sequence[Input]
    ) -> Statement:
        middle, is_class = (low + high) / 2, labels.name is not None
        noise = _spread(middle, rows) if is_class else labels.spread / rows**0.5
        error = SURE * noise * bool(self.samples) + (0 if is_class else 10 * SINGLE * (abs(middle) + labels.spread))
        told = about(
            LABEL_RATE if is_class else LABEL_MEAN, middle, (high - low) / 2 + error + 1e-15, "leaf values and counts"
        )
        assumes = self.assumes + labels.assumes + tuple(text for own in inputs for text in assumed_of(own))
        unsure = self.estimate or bool(self.samples)
        return replace(told, column=None, of=labels.name, within=within, estimate=unsure, assumes=assumes)

    def label_overall(self, labels: Labels) -> Statement:
        root = self.layout.forest.roots[labels.tree]
        mean = labels.sums[root] / self.weight[root]
        return replace(self._label(labels, mean, mean, self.weight[root], "", ()), within=None)


def assumed_of(own: Input) -> tuple[str, ...]:
    return (*own.assumes, f"{own.name} has no missing values") if own.gaps is None else own.assumes


def _spread(share: float, rows: float) -> float:
    """The standard error of a share, with room for the long tail that it has near 0 and 1."""
    return float((max(share * (1 - share), 0) / rows) ** 0.5 + 2 / rows)


def _from_samples(side: np.ndarray, settled: np.ndarray, totals: np.ndarray, sharing: float) -> float:
    """A lower end for a share, from the mean over the 1, 2, 4... trees that settle the most rows."""
    order = np.argsort(-settled / totals, kind="stable")
    means, counts = np.cumsum((side / totals)[order]), np.unique([*2 ** np.arange(len(order).bit_length()), len(order)])
    means = means[counts - 1] / counts
    rows = totals.min() * np.maximum(counts / sharing, 1)
    return max(
        0.0, *(mean - SURE * _spread(mean, size) for mean, size in zip(means.tolist(), rows.tolist(), strict=True))
    )


def name_inputs(found: ScanResult, inputs: Sequence[Input]) -> None:
    for own in (own for own in inputs if own.name):
        found.inputs[own.name] = found.inputs.get(own.name) if own.categories is None else list(own.categories.values())
