"""The extraction loop, which alternates the compiled steps of ``rounds`` with calls to arbitrary Python oracles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key
from numpy.typing import NDArray

from jaxcpi.errors import InputError
from jaxcpi.extraction import rounds
from jaxcpi.extraction.oracle import UNANSWERED, Answers, Meter, Oracle, fingerprints
from jaxcpi.extraction.pool import CandidateRows, distinct, effective_classes, is_pixels
from jaxcpi.extraction.replica import Basis, Replica, fit_basis
from jaxcpi.extraction.samplers import Sampler
from jaxcpi.extraction.settings import Extraction
from jaxcpi.extraction.variants import enlarged, sketches
from jaxcpi.models.mlp import has_plain_layers
from jaxcpi.progress import Progress, silent

_ENOUGH_CLASSES = 0.7
"""A pool whose first answers cover this share of the classes is used as it is."""
_CLEARLY_MORE = 1.1
_SKETCHED_IMAGES = 15_000
_LAST_EFFORT = 4
_INITIAL_QUERIES, _INIT, _SELECT, _LEARN = range(4)


class Round(NamedTuple):
    """The replica after ``queries`` queries, and its agreement with the target on the held-out ones, if any."""

    queries: int
    replica: Replica
    agreement: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class ExtractionInfo:
    """Diagnostics of one extraction."""

    queries: int
    """All rows that were sent to the oracle, the held-out ones included."""
    agreement: float | None
    """The share of the held-out queries on which the replica gives the target's label."""
    class_counts: tuple[int, ...]
    """The answers in each class."""
    prepared: bool
    """Whether the queries were sketches made from the pool."""
    warnings: tuple[str, ...]
    rounds: tuple[Round, ...] = field(repr=False)
    answers: Answers = field(repr=False)


class QueryPool:
    """A pool's distinct rows, and the augmented images derived from them, which are cached for all runs."""

    def __init__(self, rows: NDArray[Any], budget: int) -> None:
        self.raw, self._budget = distinct(rows), budget

    @cached_property
    def prepared(self) -> CandidateRows:
        return distinct(sketches(self.raw.rows, max(_SKETCHED_IMAGES, 2 * self._budget)))

    @cached_property
    def enlarged(self) -> CandidateRows:
        rows = enlarged(self.raw.rows, self._budget)
        return self.raw if rows is self.raw.rows else distinct(rows)


@dataclass(frozen=True, kw_only=True)
class Extractor:
    """The configuration that several extraction runs share."""

    classes: tuple[Any, ...]
    budget: int
    sampler: Sampler
    module: nn.Module
    validation: int = 0
    settings: Extraction = field(default_factory=Extraction)


def extract_many(
    keys: Key[Array, " runs"],
    oracles: Sequence[Oracle],
    pool: QueryPool,
    attacker: Extractor,
    answers: Sequence[Answers] | None = None,
    progress: Progress = silent,
) -> list[tuple[Replica, ExtractionInfo]]:
    """One extraction per key and oracle, each with its own budget. Sampling and training run under ``vmap``."""
    if attacker.settings.prepare and not is_pixels(pool.raw.rows):
        raise InputError("Only a pool of images can be prepared, and this one looks like a table.")
    _check_module(attacker, pool.raw.rows)
    meters = [
        Meter(oracle, attacker.classes, attacker.budget, kept)
        for oracle, kept in zip(oracles, answers or [Answers() for _ in oracles], strict=True)
    ]
    prepared = [_initial_queries(key, meter, pool, attacker) for key, meter in zip(keys, meters, strict=True)]
    results = {}
    for choice in sorted(set(prepared)):
        runs = [run for run, chosen in enumerate(prepared) if chosen == choice]
        # Every round scores the whole pool, which only a dense replica does cheaply.
        enlarge = has_plain_layers(attacker.module) and attacker.settings.prepare is None
        candidates = pool.prepared if choice else pool.enlarged if enlarge else pool.raw
        histories = _run_rounds(keys[np.array(runs)], [meters[run] for run in runs], candidates, attacker, progress)
        for run, history in zip(runs, histories, strict=True):
            results[run] = history[-1].replica, _info(meters[run].answers, history, choice, attacker)
    return [results[run] for run in range(len(meters))]


def _check_module(attacker: Extractor, rows: NDArray[Any]) -> None:
    """Refuse a replica that does not fit the pool's shape, before any query is spent."""
    try:
        x = jax.ShapeDtypeStruct((2, *rows.shape[1:]), jnp.float32)
        variables = jax.eval_shape(attacker.module.init, jax.random.key(0), x)
        shape = jax.eval_shape(attacker.module.apply, {"params": variables["params"]}, x).shape
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"The replica must map rows to logits from its parameters alone ({type(error).__name__}: {error})."
        ) from error
    if shape != (2, len(attacker.classes)):
        raise InputError(f"The replica must give {len(attacker.classes)} logits per row, not {list(shape[1:])}.")


def _initial_queries(key: Key[Array, ""], meter: Meter, pool: QueryPool, attacker: Extractor) -> bool:
    """Send the initial random queries (lines 2 and 3 of Algorithm 1) and the held-out ones.

    Returns whether to continue with sketches, which depends on how many classes the first answers cover.
    """
    generator = np.random.default_rng(np.asarray(jax.random.key_data(jax.random.fold_in(key, _INITIAL_QUERIES))))
    answers, classes = meter.answers, len(attacker.classes)
    # If the pool is smaller than the budget, shrink the validation queries in proportion.
    budget = min(attacker.budget, len(pool.raw.rows))
    validation = min(math.ceil(attacker.validation * budget / attacker.budget), budget - 1)
    first = attacker.settings.first_queries(budget - validation, classes)

    def ask(candidates: CandidateRows, count: int, held_out: bool = False) -> None:
        unasked = generator.permutation(np.flatnonzero(~candidates.among(meter.asked)))
        meter.ask(candidates.rows[unasked[: max(0, min(count, meter.left))]], held_out)

    def variety(candidates: CandidateRows) -> float:
        def labels() -> list[int]:
            members, marks = set(candidates.prints), fingerprints(answers.rows)
            return [y for mark, y in zip(marks, answers.labels, strict=True) if mark in members and y != UNANSWERED]

        ask(candidates, first // 2 - len(labels()))
        return effective_classes(labels()[: first // 2])

    prepared = attacker.settings.prepare
    if prepared is None:
        prepared = (
            is_pixels(pool.raw.rows)
            and (raw := variety(pool.raw)) < _ENOUGH_CLASSES * min(classes, first // 2)
            and variety(pool.prepared) > _CLEARLY_MORE * raw
        )
    candidates = pool.prepared if prepared else pool.raw
    ask(candidates, first - len(_answered(answers, held_out=False)))
    ask(candidates, validation - len(_answered(answers, held_out=True)), held_out=True)
    if not _answered(answers, held_out=False):
        raise InputError("The budget is spent, and no query was answered. Raise the budget.")
    return bool(prepared)


def _run_rounds(
    keys: Key[Array, " runs"], meters: list[Meter], candidates: CandidateRows, attacker: Extractor, progress: Progress
) -> list[list[Round]]:
    """Alternate between selecting queries and training the replicas (lines 4 to 18 of Algorithm 1)."""
    module, settings = attacker.module, attacker.settings
    basis = fit_basis(candidates.rows, module, attacker.budget)
    pool = jnp.asarray(basis(candidates.rows))
    unasked = np.stack([~candidates.among(meter.asked) for meter in meters])
    sizes = settings.round_sizes(min(int(unasked.sum(1).min()), *(meter.left for meter in meters)))
    total = max(len(meter.answers) for meter in meters) + sum(sizes)
    x = np.zeros((len(meters), total, *pool.shape[1:]), np.float32)
    labels = np.full((len(meters), total), UNANSWERED, np.int32)

    def note(run: int, start: int) -> None:
        answers = meters[run].answers
        x[run, start : len(answers)] = basis(np.stack(answers.rows[start:]))
        labels[run, : len(answers)] = np.where(answers.held_out, UNANSWERED, answers.labels)

    for run in range(len(meters)):
        note(run, 0)
    params = rounds.init(_fold(keys, _INIT, 0), pool, module)
    histories: list[list[Round]] = [[] for _ in meters]
    for number, size in enumerate([0, *sizes]):
        if size:
            known = rounds.Known(x, labels, unasked)  # type: ignore[arg-type]
            static = {"width": max(sizes), "sampler": attacker.sampler, "module": module, "settings": settings}
            picks = np.asarray(rounds.select(_fold(keys, _SELECT, number), params, known, pool, size, **static))
            for run, meter in enumerate(meters):
                meter.ask(candidates.rows[picks[run, :size]])
                unasked[run, picks[run, :size]] = False
                note(run, len(meter.answers) - size)
        effort = _LAST_EFFORT if number == len(sizes) else 1
        params = jax.device_get(
            rounds.learn(_fold(keys, _LEARN, number), params, x, labels, effort, module=module, settings=settings)
        )
        for run, meter in enumerate(meters):
            histories[run].append(_round(params, run, basis, meter.answers, attacker))
        progress("Querying the model", len(meters[0].answers), total)
    return histories


@jax.jit
def _fold(keys: Key[Array, " runs"], purpose: int, number: int) -> Key[Array, " runs"]:
    return jax.vmap(lambda key: jax.random.fold_in(jax.random.fold_in(key, purpose), number))(keys)


def _answered(answers: Answers, held_out: bool) -> list[int]:
    pairs = enumerate(zip(answers.labels, answers.held_out, strict=True))
    return [place for place, (label, held) in pairs if label != UNANSWERED and held == held_out]


def held_out_answers(answers: Answers) -> tuple[NDArray[Any], NDArray[np.int_]]:
    """The rows that no replica was trained on, and the positions of the target's classes for them."""
    places = _answered(answers, held_out=True)
    return np.array([answers.rows[place] for place in places]), np.array(answers.labels)[places]


def _round(params: Any, run: int, basis: Basis, answers: Answers, attacker: Extractor) -> Round:
    replica = Replica(attacker.module, jax.tree.map(lambda leaf: leaf[run], params), basis, attacker.classes)
    rows, labels = held_out_answers(answers)
    return Round(len(answers), replica, float((replica.logits(rows).argmax(1) == labels).mean()) if len(rows) else None)


def _info(answers: Answers, history: list[Round], prepared: bool, attacker: Extractor) -> ExtractionInfo:
    labels, classes = [label for label in answers.labels if label != UNANSWERED], len(attacker.classes)
    counts, variety = np.bincount(labels, minlength=classes), effective_classes(labels)
    warnings = []
    if variety < classes / 2 or not counts.all():
        warnings.append(
            f"The answers cover few classes: {np.count_nonzero(counts)} of {classes} occur, and one takes "
            f"{counts.max() / len(labels):.0%}. The copy will be poor on the rare ones, and a pool that is scaled "
            "like the model's inputs, or is closer to its data, would give a better one."
        )
    if len(answers) < attacker.budget:
        warnings.append(f"The pool ran out of distinct rows after {len(answers):,} of {attacker.budget:,} queries.")
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(history[-1].replica.params)):
        warnings.append("The replica's training diverged, so its answers mean nothing. Lower the learning rate.")
    return ExtractionInfo(
        queries=len(answers),
        agreement=history[-1].agreement,
        class_counts=tuple(counts.tolist()),
        prepared=prepared,
        warnings=tuple(warnings),
        rounds=tuple(history),
        answers=answers,
    )
