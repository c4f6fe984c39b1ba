"""All queries to the target go through this module, which counts them, refuses repeats and records the answers."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from jaxcpi.errors import InputError

Oracle = Callable[[Any], ArrayLike]
"""A function from rows to one label per row."""

UNANSWERED = -1


@dataclass(eq=False, repr=False)
class Answers:
    """Every query that was sent, in order. Pass it to ``extract`` again to resume an interrupted extraction."""

    rows: list[NDArray[Any]] = field(default_factory=list)
    labels: list[int] = field(default_factory=list)
    """Each class's position, or -1 where the oracle gave no valid answer. That query may have been paid for too."""
    held_out: list[bool] = field(default_factory=list)
    """Which queries score the replica instead of training it."""
    classes: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Answers({len(self)} queries)"


class OracleError(InputError):
    """The oracle raised an error or gave an impossible answer. ``answers`` holds all that it had given."""

    def __init__(self, message: str, answers: Answers | None = None) -> None:
        super().__init__(message)
        self.answers = answers


def fingerprints(rows: Sequence[NDArray[Any]] | NDArray[Any]) -> list[bytes]:
    """A hash of each row, for detecting repeats. Adding zero turns -0.0 into 0.0, so that both hash alike."""
    return [hashlib.sha256((row + row.dtype.type(0)).tobytes()).digest() for row in rows]


class Meter:
    """Wraps an oracle to enforce the query budget and record its answers."""

    def __init__(self, oracle: Oracle, classes: Sequence[Any], budget: int, answers: Answers) -> None:
        self.answers, answers.classes = answers, tuple(classes)
        self.asked = set(fingerprints(answers.rows))
        self._oracle, self._budget = oracle, budget
        self._positions = {name: position for position, name in enumerate(classes)}

    @property
    def left(self) -> int:
        return self._budget - len(self.answers)

    def ask(self, rows: NDArray[Any], held_out: bool = False) -> None:
        """Add the oracle's labels of ``rows`` to ``answers``."""
        new = set(fingerprints(rows)) - self.asked
        if len(new) < len(rows) or len(rows) > self.left:
            raise RuntimeError(f"Refusing {len(rows)} queries: {len(new)} are new, and {self.left} are left.")
        if not new:
            return
        # Record the queries before the call, because a call that fails may still be charged.
        start = len(self.answers)
        self.asked |= new
        self.answers.rows.extend(rows)
        self.answers.labels.extend([UNANSWERED] * len(rows))
        self.answers.held_out.extend([held_out] * len(rows))
        try:
            reply = np.asarray(self._oracle(rows.copy()))
        except Exception as error:
            raise OracleError(f"The oracle failed ({type(error).__name__}: {error}).", self.answers) from error
        if reply.shape != (len(rows),):
            raise OracleError(
                f"The oracle must return one label per row, shape [{len(rows)}], but returned shape "
                f"{list(reply.shape)}. If it returns probabilities, take their argmax.",
                self.answers,
            )
        labels = [self._position(label) for label in reply.tolist()]
        self.answers.labels[start:] = labels
        if UNANSWERED in labels:
            names = list(self._positions)
            raise OracleError(
                f"The oracle answered {reply.tolist()[labels.index(UNANSWERED)]!r:.60}, which is not one of the "
                f"{len(names)} classes ({names[0]!r} to {names[-1]!r}).",
                self.answers,
            )

    def _position(self, label: Any) -> int:
        try:
            return self._positions.get(label, UNANSWERED)
        except TypeError:  # A list or a dict.
            return UNANSWERED
