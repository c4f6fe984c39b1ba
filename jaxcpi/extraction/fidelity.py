"""Scoring a copy against its target, on the attacker's held-out queries and on the owner's test rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binomtest

from jaxcpi.extraction.measures import Membership, agreement, kl_divergence, membership_inference
from jaxcpi.extraction.replica import Replica
from jaxcpi.extraction.run import ExtractionInfo, held_out_answers


class OwnerRows(NamedTuple):
    """The owner's rows, encoded for the replica, with the target's probabilities. The attacker never sees them."""

    x: NDArray[Any]
    probabilities: NDArray[np.float32]
    labels: NDArray[np.int_] | None = None
    """The position of each row's true class, or -1 where it has none that the target knows."""

    def labeled(self) -> "OwnerRows | None":
        if self.labels is None or not (known := self.labels >= 0).any():
            return None
        return OwnerRows(self.x[known], self.probabilities[known], self.labels[known])


@dataclass(frozen=True, kw_only=True)
class Fidelity:
    """How often the copy gives the target's label on some rows."""

    rows: int
    agreement: float
    agreement_interval: tuple[float, float]
    """Wilson's 95% interval. It covers the sampling of these rows, but not variation between seeds."""
    majority_agreement: float
    """What always giving the target's most common answer would score."""
    class_rows: tuple[int, ...]
    """How many of the rows the target puts in each class."""
    class_agreement: tuple[float | None, ...]
    curve: tuple[float, ...]
    """The agreement after each round."""


@dataclass(frozen=True, kw_only=True)
class OwnersScores(Fidelity):
    """Fidelity on the owner's test rows, plus the measures that need the target's probabilities or true labels."""

    kl_divergence: float
    accuracy: float | None
    target_accuracy: float | None


@dataclass(frozen=True, kw_only=True)
class ExtractionResult:
    """What ``jaxcpi extract`` reports."""

    seed: int
    strategy: str
    replica: str
    budget: int
    queries: int
    prepared: bool
    classes: tuple[str, ...]
    class_answers: tuple[int, ...]
    round_queries: tuple[int, ...]
    """The queries spent by the end of each round, the held-out ones included."""
    held_out: Fidelity | None
    test: OwnersScores | None
    membership: Membership | None
    warnings: tuple[str, ...]

    @property
    def headline(self) -> Fidelity | None:
        """The score to report first. The owner's test rows are preferred, since the pool may be unlike real inputs."""
        return self.test or self.held_out


def held_out_fidelity(info: ExtractionInfo) -> Fidelity | None:
    rows, answers = held_out_answers(info.answers)
    return _fidelity([each.replica for each in info.rounds], rows, answers) if len(rows) else None


def owners_scores(info: ExtractionInfo, test: OwnerRows) -> OwnersScores:
    replicas, labeled = [each.replica for each in info.rounds], test.labeled()
    accuracy = target_accuracy = None
    if labeled is not None and labeled.labels is not None:
        accuracy = agreement(replicas[-1].logits(labeled.x).argmax(1), labeled.labels)
        target_accuracy = agreement(labeled.probabilities.argmax(1), labeled.labels)
    return OwnersScores(
        **vars(_fidelity(replicas, test.x, test.probabilities.argmax(1))),
        kl_divergence=kl_divergence(_logits(test.probabilities), replicas[-1].logits(test.x)),
        accuracy=accuracy,
        target_accuracy=target_accuracy,
    )


def membership(replica: Replica, members: OwnerRows, others: OwnerRows) -> Membership:
    """Membership inference on equally many labeled rows of each kind, so that guessing scores one half."""
    size = min(len(members.x), len(others.x))
    picks = [np.linspace(0, len(sample.x) - 1, size).astype(int) for sample in (members, others)]
    x, probabilities, labels = (
        np.concatenate([np.asarray(inside)[picks[0]], np.asarray(outside)[picks[1]]])
        for inside, outside in zip(members, others, strict=True)
    )
    return membership_inference(_logits(probabilities), replica.logits(x), labels, np.arange(2 * size) < size)


def _fidelity(replicas: Sequence[Replica], x: NDArray[Any], answers: NDArray[np.int_]) -> Fidelity:
    hits = [replica.logits(x).argmax(1) == answers for replica in replicas]
    counts = np.bincount(answers, minlength=len(replicas[-1].classes))
    interval = binomtest(int(hits[-1].sum()), len(x)).proportion_ci(method="wilson")
    return Fidelity(
        rows=len(x),
        agreement=float(hits[-1].mean()),
        agreement_interval=(float(interval.low), float(interval.high)),
        majority_agreement=float(counts.max() / len(x)),
        class_rows=tuple(counts.tolist()),
        class_agreement=tuple(float(hits[-1][answers == c].mean()) if n else None for c, n in enumerate(counts)),
        curve=tuple(float(hit.mean()) for hit in hits),
    )


def _logits(probabilities: NDArray[np.float32]) -> NDArray[np.float64]:
    return np.log(np.maximum(probabilities.astype(np.float64), 1e-45))
