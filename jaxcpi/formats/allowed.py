"""Copying a file's training settings through an allow-list.

A setting is copied only if the list names it, and only as a value of the listed type and range. Free text is never
copied. A number is rounded, since its later digits may be a figure of the old training rows.
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from jaxcpi.formats.damage import Damaged
from jaxcpi.tables.spelling import listing

MOST_ROUNDS = 20_000


class Kind(Protocol):
    def parsed(self, value: Any) -> Any:
        """The value with its proper type, or None if it is not known. Raises ``ValueError`` if it cannot be valid."""

    def copied(self, value: Any) -> Any:
        """What the new model gets for a parsed value."""


@dataclass(frozen=True)
class Number:
    low: float = 0
    high: float = math.inf
    exact: bool = False
    """For a class weight, which is compared with the label's shares before it is rounded."""
    halves: bool = False
    """Whether a third digit of 5 is kept, as in the quantile 0.975."""

    def parsed(self, value: Any) -> float:
        if isinstance(value, bool) or not (math.isfinite(number := float(value)) and self.low <= number <= self.high):
            raise ValueError
        return float(f"{number:.7g}")  # The libraries store many settings in float32.

    def copied(self, value: float) -> float:
        if self.exact or (self.halves and re.fullmatch(r"\d\.\d5000e.*|9\.9[59]\d00e-01", f"{value:.5e}")):
            return value
        rounded = two_digits(value)
        # Rounding must not reach the end of the range, which often turns a feature off or is not allowed.
        return math.floor(value * 100) / 100 if value < rounded >= self.high else rounded


@dataclass(frozen=True)
class Whole:
    low: int = 0
    high: int = 2**31 - 1
    cap: int | None = None
    """A larger value is valid, but would take more time or memory than a fleet of models can have."""

    def parsed(self, value: Any) -> int:
        if isinstance(value, bool) or (number := float(value)) % 1 != 0 or not self.low <= number <= self.high:
            raise ValueError
        return int(number)

    def copied(self, value: int) -> int:
        value = value if self.cap is None else min(value, self.cap)
        near_power_of_two = any(
            (value + step).bit_count() == 1 for step in (0, 1, 2) if value + step <= 256 or step < 2
        )
        usual = near_power_of_two or (value < 1000 and value % 25 == 0)
        return value if usual else min(int(two_digits(value)), self.high)


class Flag:
    def parsed(self, value: Any) -> bool:
        if (text := str(value).lower()) not in ("0", "1", "false", "true"):
            raise ValueError
        return text in ("1", "true")

    def copied(self, value: bool) -> bool:
        return value


class Choice:
    def __init__(self, choices: str) -> None:
        self.choices = choices.split()

    def parsed(self, value: Any) -> str | None:
        return value if value in self.choices else None

    def copied(self, value: str) -> str:
        return value


@dataclass(frozen=True)
class ListOf:
    kind: Kind
    length: int | None = None

    def parsed(self, value: Any) -> list[Any] | None:
        items = value.split(",") if isinstance(value, str) else value
        if not isinstance(items, list) or self.length not in (None, len(items)):
            raise ValueError
        parsed = [self.kind.parsed(item) for item in items]
        return None if None in parsed else parsed

    def copied(self, value: list[Any]) -> list[Any]:
        return [self.kind.copied(item) for item in value]


@dataclass(frozen=True)
class Position:
    """Of one of the model's inputs."""

    inputs: int

    def parsed(self, value: Any) -> int:
        return Whole(0, self.inputs - 1).parsed(value)

    def copied(self, value: int) -> int:
        return value


class Copied(NamedTuple):
    settings: dict[str, Any]
    notes: tuple[str, ...]


def copy_settings(given: Mapping[str, Any], allowed: Mapping[str, Kind], harmless: Sequence[str] = ()) -> Copied:
    """The settings to train with, and notes on all that were dropped or changed.

    Args:
        given: The file's settings.
        allowed: The kind of each setting that may be copied.
        harmless: Settings that are dropped without a note, since they change a model by chance at most: those for
            threads, logs and seeds, and those that are worked out from the rows.

    Raises:
        Damaged: If an allowed setting has a value that its library would not have accepted.
    """
    settings, dropped, changed = {}, [], []
    for name, value in given.items():
        if name in harmless or value in ("", None, [], {}):
            continue
        try:
            parsed = allowed[name].parsed(value) if name in allowed else None
        except (ValueError, TypeError, OverflowError):
            raise Damaged(f"its setting {name} has the value {value!r:.60}, which is not valid") from None
        if parsed is None:
            dropped.append(str(name))
            continue
        settings[name] = allowed[name].copied(parsed)
        if settings[name] != parsed:
            changed.append(name if isinstance(parsed, list) else f"{name} from {parsed:g} to {settings[name]:g}")
    notes = []
    if dropped:
        notes.append(
            f"These settings of the old file are not copied, because jaxcpi does not know them or their values to be "
            f"harmless: {listing(dropped)}."
        )
    if changed:
        notes.append(
            "These settings of the old file are rounded or capped, since their exact values may come from its rows: "
            f"{', '.join(changed)}."
        )
    return Copied(settings, tuple(notes))


def two_digits(value: float) -> float:
    return float(f"{value:.2g}")
