"""What a forest's file tells about one input, and from that, which regions lie inside a group or outside it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcpi.formats.forest.regions import NAMED_CODES, OTHERS, Regions
from jaxcpi.formats.scanning.columns import TracedColumn
from jaxcpi.formats.scanning.condition import Condition
from jaxcpi.tables.spelling import match

LIGHTGBM_ZERO = 1e-34
"""LightGBM parts zero from other values at a threshold just below this."""


class Sides(NamedTuple):
    inside: np.ndarray
    outside: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Input:
    name: str
    categories: Mapping[int, str] | None = None
    """By code. None for numbers."""
    complete: bool = False
    """Whether no row had a category besides these."""
    range: tuple[float, float] | None = None
    gaps: bool | None = None
    """Whether rows may lack a value. None if the file shows none that do, but cannot rule it out."""
    zeros_missing: bool = False
    """Whether zeros may have been taken for missing values, as in a sparse matrix."""
    whole: bool = False
    single: bool = True
    """Whether the library rounds values to float32."""
    assumes: tuple[str, ...] = ()

    def of(self, column: TracedColumn) -> "Input":
        """With what the steps before the model tell about it."""
        own = replace(self, name=column.name, assumes=self.assumes + column.assumes)
        if column.codes is None or self.categories is not None:
            return own
        return replace(own, whole=True, range=(0, column.codes - 1), gaps=self.gaps or False, assumes=column.assumes)

    def guessed(self, thresholds: np.ndarray, once: bool) -> "Input":
        """With what its distinct thresholds make likely: whole numbers, or only zeros and ones.

        ``once`` says that of many splits, none lies beneath another. That tells it where thresholds are random.
        """
        cuts = np.where(abs(thresholds) < LIGHTGBM_ZERO, np.sign(thresholds) / 2, thresholds)
        cuts = cuts[abs(cuts) < 1e7]
        if self.categories is not None or not len(cuts) or any(end % 1 for end in self.range or ()):
            return self
        on_grid = np.isclose(2 * cuts, np.rint(2 * cuts), rtol=3e-7, atol=0).all()
        unsure = self.range is None or (self.range == (0, 1) and not self.whole)
        if unsure and ((cuts > 0) & (cuts < 1)).all() and (on_grid or once):
            return replace(self, whole=True, range=(0, 1), assumes=(*self.assumes, f"{self.name} holds only 0 and 1"))
        if on_grid and not self.whole:
            return replace(self, whole=True, assumes=(*self.assumes, f"{self.name} holds whole numbers"))
        return self

    def codes_of(self, group: Condition) -> list[int]:
        known = self.categories or {}
        return [list(known)[place] for place in match(map(str, group.values), list(known.values())) if place >= 0]

    def bits_for(self, codes: Sequence[int] = ()) -> dict[int, int]:
        """The codes that get a bit of their own in a region, with these among them."""
        named = list(self.categories or ())[:NAMED_CODES]
        named = named if set(codes) <= set(named) else list(dict.fromkeys([*codes, *named]))[:NAMED_CODES]
        return {code: place for place, code in enumerate(named)}

    def sides(self, regions: Regions, group: Condition, bits: Mapping[int, int]) -> Sides:
        """Which regions hold only rows of the group, and which hold none."""
        missing = regions.missing & bool(self.gaps)
        if self.categories is None:
            inside, outside = self._numbers(regions, group)
            return Sides(inside & ~missing, outside & ~(missing & bool(self.zeros_missing and group.holds(0))))
        closed = self.complete and len(bits) == len(self.categories)
        codes = regions.codes & np.uint64((1 << len(bits)) - 1 | (0 if closed else int(OTHERS)))
        wanted = np.uint64(sum({1 << bits.get(code, NAMED_CODES) for code in self.codes_of(group)}))
        return Sides((codes & (~wanted | OTHERS) == 0) & ~missing, codes & wanted == 0)

    def _numbers(self, regions: Regions, group: Condition) -> Sides:
        kind = np.float32 if self.single else np.float64
        least, most = self.range or (-np.inf, np.inf)
        below, above = regions.low.astype(kind), regions.high.astype(kind)
        low = np.where(below > regions.low, below, np.nextafter(below, kind(np.inf)))
        high = np.where(above <= regions.high, above, np.nextafter(above, kind(-np.inf)))
        if not self.single:
            # LightGBM itself takes anything nearer to zero than its threshold for zero.
            low = np.where(abs(regions.low) < LIGHTGBM_ZERO, np.where(regions.low < 0, 0, low), low)
            high = np.where((regions.high > 0) & (regions.high < LIGHTGBM_ZERO), 0, high)
        low, high = np.maximum(low, least), np.minimum(high, most)
        low, high = (np.ceil(low), np.floor(high)) if self.whole else (low, high)
        values, empty = np.unique(np.array(group.values, kind)), low > high
        if group.relation != "=":
            ends = [group._replace(values=tuple(values)).holds(end) for end in (low, high)]
            return Sides(ends[0] & ends[1] | empty, ~ends[0] & ~ends[1] | empty)
        values = values[values % 1 == 0] if self.whole else values
        held = np.searchsorted(values, high, "right") - np.searchsorted(values, low)
        return Sides(((held > high - low) if self.whole else (held > 0) & (low == high)) | empty, (held <= 0) | empty)

    def above(self, threshold: float) -> Condition:
        """The rows that a split sends right, in the fewest digits."""
        if not self.single:
            if 0 < abs(threshold) < LIGHTGBM_ZERO:
                return Condition(self.name, ">" if threshold > 0 else ">=", (0.0,))
            return Condition(self.name, ">", (float(threshold),))
        below = np.float32(threshold)
        below = below if float(below) <= threshold else np.nextafter(below, np.float32(-np.inf))
        texts = {">": str(below), ">=": str(np.nextafter(below, np.float32(np.inf)))}
        relation = min(texts, key=lambda sign: len(texts[sign]))
        return Condition(self.name, relation, (float(texts[relation]) + 0.0,))
