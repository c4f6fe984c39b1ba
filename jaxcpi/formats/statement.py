"""Statements, and the record that a scan fills with them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxcpi.formats.scanning.condition import Condition

ROWS, LABEL_RATE, LABEL_MEAN, SHARE, MEAN, DEVIATION = "rows", "label rate", "label mean", "share", "mean", "deviation"
WEIGHTED, TYPICAL, RANGE = "weighted label mean", "typical value", "range"
CATEGORIES, SEED, STORED_ROWS = "categories", "seed", "stored rows"
FIGURES = (
    ROWS,
    LABEL_RATE,
    LABEL_MEAN,
    WEIGHTED,
    SHARE,
    MEAN,
    DEVIATION,
    TYPICAL,
    RANGE,
    CATEGORIES,
    SEED,
    STORED_ROWS,
)
LABEL_FIGURES = (LABEL_RATE, LABEL_MEAN, WEIGHTED)
IN_THE_GRAPH = "constants of the graph"
BY_NAME = "its name says what it is"
UNWEIGHTED = "all rows weigh the same"
NOT_MOVED = "the starting score was not changed after training"
BY_SHAPE = "its shape says what it is"
SINGLE = 3e-7
"""How far off a figure can be, as a share of its size, after a few steps in float32."""


@dataclass(frozen=True, kw_only=True)
class Statement:
    """A figure of the training rows, which lies between ``low`` and ``high``."""

    figure: str
    where: str
    """The part of the file that tells it."""
    low: float | None = None
    high: float | None = None
    column: str | None = None
    of: str | None = None
    """For a share its group, and for a label's rate its class."""
    within: str | None = None
    """The group that a label's rate or mean is taken in."""
    estimate: bool = False
    """Whether the truth may lie outside. Else it cannot, as long as what it ``assumes`` holds."""
    assumes: tuple[str, ...] = ()
    names: tuple[str, ...] = ()

    @property
    def width(self) -> float:
        return math.inf if self.low is None or self.high is None else self.high - self.low

    @property
    def certainty(self) -> str:
        if self.estimate:
            return "estimate"
        if self.figure in (RANGE, CATEGORIES, STORED_ROWS):
            return "exact"
        rounding = 0 if self.figure == ROWS else 5e-5 * (1 if self.is_share else max(abs(self.low or 0), 1))
        return "exact" if self.width <= rounding else "bound"

    @property
    def is_share(self) -> bool:
        return self.figure in (SHARE, LABEL_RATE)

    def meets(self, other: "Statement") -> bool:
        return max(self.low or 0, other.low or 0) <= min(self.high or 0, other.high or 0) + 1e-9

    @property
    def is_sound(self) -> bool:
        """A damaged file may hold anything where a figure should be."""
        ends = [end for end in (self.low, self.high) if end is not None]
        shares = not self.is_share or (len(ends) == 2 and 0 <= ends[0] <= ends[1] <= 1)
        return all(map(math.isfinite, ends)) and ends == sorted(ends) and shares


def about(figure: str, value: float, error: float, where: str, **more: Any) -> Statement:
    low, high = float(value - error), float(value + error)
    if figure in (SHARE, LABEL_RATE):
        low, high = max(low, 0.0), min(high, 1.0)
    return Statement(figure=figure, low=low, high=high, where=where, **more)


def assuming(*assumptions: str) -> Callable[[Statement], Statement]:
    """For ``ScanResult.include``. Names of categories, seeds and stored rows need no assumption."""

    def change(told: Statement) -> Statement:
        if told.figure in (CATEGORIES, SEED, STORED_ROWS):
            return told
        return replace(told, assumes=(*told.assumes, *assumptions))

    return change


@dataclass
class ScanResult:
    statements: list[Statement] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)
    """The parts that were not understood, in words. Any of them may hold a figure of the training rows."""
    inputs: dict[str, Sequence[str] | None] = field(default_factory=dict)
    """Each input's categories. None for numbers, and empty if the file does not name them."""
    encoded: dict[tuple[str, str], Condition] = field(default_factory=dict)
    """For a column and one of its categories, the same rows in terms of an encoder's output."""
    label: str | None = None
    classes: Sequence[str] | None = None
    """None if the file does not tell, and empty for a regression."""
    shares: list[Callable[[Condition], Iterable[Statement]]] = field(default_factory=list)
    """Each tells what some part of the file says about any group."""
    means: list[Callable[[str], Iterable[Statement]]] = field(default_factory=list)
    """The same for a column's mean, where no statement lists it."""

    def add(self, *statements: Statement) -> None:
        self.statements += statements

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def add_unread(self, part: str) -> None:
        if part not in self.unread:
            self.unread.append(part)

    def add_derived_setting(self, name: str, value: float, meaning: str) -> None:
        """A setting that owners often compute from the training rows. A round one was most likely chosen by hand."""
        self.note(f"{name} is {value:g}. {meaning}")
        if not (math.isfinite(value) and math.isclose(value, float(f"{value:.2g}"), rel_tol=1e-6)):
            self.add_unread(f"the setting {name}, which may have been computed from the training rows")

    def add_rows(self, low: float, high: float | None, where: str, **more: Any) -> None:
        self.add(Statement(figure=ROWS, low=low, high=high, where=where, **more))

    def add_seed(self, value: float, where: str) -> None:
        known = value if math.isfinite(value) else None
        self.add(Statement(figure=SEED, low=known, high=known, where=where))

    def add_categories(self, column: str, names: Iterable[Any], where: str, **more: Any) -> None:
        self.add(Statement(figure=CATEGORIES, column=column, names=tuple(map(str, names)), where=where, **more))

    def add_class_rates(self, rates: Any, error: Any, where: str, classes: Any = None, **more: Any) -> None:
        """Of two classes, the second stands for both."""
        names = list(map(str, range(len(rates)) if classes is None else classes))
        rows = list(zip(names, rates, np.broadcast_to(error, len(rates)), strict=True))
        self.add(*(about(LABEL_RATE, rate, off, where, of=name, **more) for name, rate, off in rows[len(rows) == 2 :]))

    def add_yes_or_no(self, share: Statement) -> None:
        """``share`` is that of the ones in a column of ones and zeros."""

        def tell(asked: Condition) -> Iterable[Statement]:
            if asked.column == share.column and asked.of_numbers and asked.holds(0) != asked.holds(1):
                low, high = (share.low, share.high) if asked.holds(1) else (1 - (share.high or 0), 1 - (share.low or 0))
                yield replace(share, low=low, high=high)

        self.add(replace(share, of=f"{share.column}>0.5"))
        self.shares.append(tell)
        self.means.append(lambda asked: [replace(share, figure=MEAN)] if asked == share.column else [])

    @contextmanager
    def changing(self, change: Callable[[Statement], Statement | None]) -> Iterator["ScanResult"]:
        """Gives a record to fill, whose statements are then changed and taken over."""
        yield (part := ScanResult(label=self.label, classes=self.classes, inputs=self.inputs))
        self.include(part, change)
        if self.classes is None:
            self.classes = part.classes

    def include(self, other: "ScanResult", change: Callable[[Statement], Statement | None]) -> None:
        """Take over what a part of the model states, each statement changed, or dropped for None."""

        def changed(statements: Iterable[Statement]) -> list[Statement]:
            return [new for each in statements if (new := change(each)) is not None]

        self.add(*changed(other.statements))
        self.shares.append(lambda group: changed(each for tell in other.shares for each in tell(group)))
        self.means.append(lambda column: changed(each for tell in other.means for each in tell(column)))
        for name, categories in list(other.inputs.items()):
            self.inputs.setdefault(name, categories)
        self.encoded = other.encoded | self.encoded
        for text in other.notes:
            self.note(text)
        for part in other.unread:
            self.add_unread(part)
