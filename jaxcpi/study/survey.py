"""``survey``: how much a linear model's weights leak of every figure of a table, without training a single shadow."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcpi.attacks.closed_form import (
    Family,
    Regression,
    Separation,
    Tilt,
    compiled_separation,
    needs_conjugate_gradients,
)
from jaxcpi.data.band import Band
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.encoder import fit_encoder
from jaxcpi.data.figures import FEWEST_ROWS, Figure, SkippedFigure, all_figures, figure_of
from jaxcpi.data.groups import Question
from jaxcpi.errors import InputError
from jaxcpi.progress import Progress, silent
from jaxcpi.tables.spelling import quoted
from jaxcpi.tables.table import Table
from jaxcpi.threads import thread_limit
from jaxcpi.verdict.predicted_auc import Estimate, band_auc, true_separation

_PROBES = 16
_THREADS, _ROWS_AHEAD = 2, 2_000_000
_ROWS_PER_WEIGHT, _MOST_INFLATION = 2, 4
_CONFIDENCE = 0.95


@dataclass(frozen=True, kw_only=True)
class FigureLeak:
    secret: str
    figure: str
    """In words."""
    rate: float
    band: Band
    band_assumed: bool
    auc: float
    auc_interval: tuple[float, float]
    leaks: bool
    """Whether the interval lies above 0.5."""


@dataclass(frozen=True, kw_only=True)
class SurveyResult:
    label: str
    model: Family
    rows: int
    """Of the model that the figures speak for."""
    table_rows: int
    inputs: tuple[str, ...]
    confidence: float
    """That all intervals hold at once."""
    figures: tuple[FigureLeak, ...]
    """The surest leak first."""
    skipped: tuple[SkippedFigure, ...]
    notices: tuple[str, ...]


class SurveyedModel(NamedTuple):
    """A table as a linear model learns it."""

    label: str
    family: Family
    regression: Regression
    rows: np.ndarray
    """The table's rows that have a label."""
    inputs: tuple[str, ...]
    size: int
    """How many rows the model is trained on."""


def survey_table(
    table: Table,
    label: str,
    questions: Sequence[Question] = (),
    size: int | None = None,
    drop: Sequence[str] = (),
    task: str | None = None,
    progress: Progress = silent,
) -> SurveyResult:
    """Survey each question's secret, or without any, the figures of all inputs and of the label."""
    model = surveyed_model(table, label, size, drop, task)
    figures: Iterator[Figure | SkippedFigure] = (
        _named(table, model.rows, question) for question in _counted(questions, progress)
    )
    if not questions:
        classes = None if model.family == "ridge" else model.label
        figures = all_figures(table, model.rows, _counted((*model.inputs, model.label), progress), classes)
    measured, skipped = [], []
    for figure, found in separations(model, figures):
        if isinstance(figure, SkippedFigure):
            skipped.append(figure)
        elif found is None or not found.solved:
            skipped.append(SkippedFigure(figure.group.text, "The model's equations could not be solved for it."))
        elif found.inflation > _MOST_INFLATION:
            skipped.append(SkippedFigure(figure.group.text, "Too few rows have the rarest label, for so many inputs."))
        else:
            group = figure.group
            described = FigureLeak(
                secret=group.text,
                figure=group.figure,
                rate=group.rate,
                band=group.band,
                band_assumed=figure.assumed,
                auc=0.5,
                auc_interval=(0.5, 1),
                leaks=False,
            )
            measured.append((described, found))
    progress("Surveying", total := len(questions) or len(model.inputs) + 1, total)
    confidence = 1 - (1 - _CONFIDENCE) / max(len(measured), 1)  # Bonferroni's adjustment.
    leaks = [_with_auc(described, found, model.size, confidence) for described, found in measured]
    return SurveyResult(
        label=model.label,
        model=model.family,
        rows=model.size,
        table_rows=len(model.rows),
        inputs=model.inputs,
        confidence=_CONFIDENCE,
        figures=tuple(sorted(leaks, key=lambda each: (-each.auc_interval[0], -each.auc))),
        skipped=tuple(skipped),
        notices=(*table.notices, *_notices(table, model, () if questions else drop)),
    )


def _notices(table: Table, model: SurveyedModel, unsurveyed: Sequence[str]) -> Iterator[str]:
    if len(model.rows) < len(table):
        yield f"{len(table) - len(model.rows):,} rows have no {quoted(model.label)} and are left out."
    if model.family == "multiclass" and table.kinds[model.label] == "number":
        yield _taken_as_classes(model.label, len(model.regression.y))
    if model.size > len(model.rows):
        yield (
            "The model has more rows than the table, which magnifies the table's chance patterns. "
            "Go by the intervals, and not by the estimates."
        )
    if unsurveyed:
        yield (
            f"The figures of {', '.join(quoted(table.column(name)) for name in unsurveyed)} are not surveyed. A column "
            "that is no input can still leak, sometimes more than as an input. Name its figure with --secret."
        )


def _taken_as_classes(label: str, classes: int) -> str:
    return f"The numbers in {quoted(label)} are taken as {classes:,} classes. For a quantity, add --task regression."


def _counted(items: Sequence[Any], progress: Progress) -> Iterator[Any]:
    for done, item in enumerate(items):
        progress("Surveying", done, len(items))
        yield item


def surveyed_model(table: Table, label: str, size: int | None, drop: Sequence[str], task: str | None) -> SurveyedModel:
    label = table.column(label)
    family, rows, y = _targets(table, label, task)
    dropped = {label, *map(table.column, drop)}
    encoder = fit_encoder(table, [name for name in table.kinds if name not in dropped], rows)
    if len(rows) < (needed := _ROWS_PER_WEIGHT * len(y) * (encoder.width + 1)):
        advice = "Leave out some columns with --drop. Each category takes a weight."
        if family == "multiclass" and table.kinds[label] == "number":
            advice = _taken_as_classes(label, len(y))
        raise InputError(
            f"A survey of a model with {needed // _ROWS_PER_WEIGHT:,} weights needs {needed:,} rows, and the table has "
            f"{len(rows):,}. {advice}"
        )
    x, size = encoder.transform(table, None if len(rows) == len(table) else rows), size or len(rows)
    return SurveyedModel(label, family, _regression(x, y, size), rows, encoder.columns, size)


def _regression(inputs: np.ndarray, y: np.ndarray, size: int) -> Regression:
    x = np.ones((inputs.shape[1] + 1, len(inputs)), np.float32)
    x[:-1] = inputs.T
    return jax.device_put(Regression(x, y.astype(np.float32), np.float32(1 / size)))  # type: ignore[arg-type,no-any-return]


def _targets(table: Table, label: str, task: str | None) -> tuple[Family, np.ndarray, np.ndarray]:
    """The kind of model, the rows that have a label, and what it learns of them."""
    if task == "regression" or (task is None and table.is_quantity(label)):
        if table.kinds[label] != "number":
            raise InputError(f"The label {quoted(label)} does not hold numbers, so it cannot be a regression's.")
        rows = np.flatnonzero(np.isfinite(values := table.frame[label].to_numpy()))
        if len(np.unique(values := values[rows])) < 2:
            raise InputError(f"The label {quoted(label)} has only one value. A model needs two or more.")
        return "ridge", rows, ((values - values.mean()) / values.std())[None]
    codes, classes = table.labels(label)
    rows = np.flatnonzero(codes >= 0)
    family, y = _indicators(codes[rows], len(classes))
    return family, rows, y


def _indicators(codes: np.ndarray, classes: int) -> tuple[Family, np.ndarray]:
    indicators = codes == np.arange(classes)[:, None]
    return ("logistic", indicators[1:]) if classes == 2 else ("multiclass", indicators)


def _named(table: Table, rows: np.ndarray, question: Question) -> Figure:
    figure = figure_of(table, rows, question)
    if figure.group.band.unit is None and (fewest := np.bincount(figure.stratum).min()) < FEWEST_ROWS:
        raise InputError(
            f"One side of {quoted(figure.group.text)} has only {fewest:,} rows, and a survey needs {FEWEST_ROWS}."
        )
    return figure


def tilt_of(figure: Figure) -> Tilt:
    mix, band = figure.group.mix, figure.group.band
    shares, slopes = mix.at(band.middle), (mix.at(band.high) - mix.at(band.low)) / (band.high - band.low)
    sizes = np.bincount(figure.stratum, minlength=len(shares))
    # In units of the band's width, so that a mean of any size fits in float32.
    scores = slopes * (band.high - band.low) / np.maximum(shares, 1e-300)
    by_stratum = (shares / np.maximum(sizes, 1), scores - shares @ scores)
    return Tilt(*(each.astype(np.float32)[figure.stratum] for each in by_stratum))


def separations(
    model: SurveyedModel, figures: Iterable[Figure | SkippedFigure]
) -> Iterator[tuple[Figure | SkippedFigure, Separation | None]]:
    """Each figure with its separation, in units of the band's width.

    Threads work on a few figures at once, while this one prepares the next ones.
    """
    regression, rows = model.regression, len(model.rows)
    # The signs only estimate a trace. They are fixed, so that a survey of the same table always says the same.
    signs = 2 * np.random.default_rng(0).integers(2, size=(_PROBES, rows), dtype=np.int8).astype(np.float32) - 1
    as_it_is = Tilt(np.full(rows, 1 / rows, np.float32), signs[0])  # type: ignore[arg-type]
    signs, zeros = jax.device_put((signs, np.zeros((len(regression.y), len(regression.x)), np.float32)))
    # Tracing would only take turns with this thread. Compiling runs beside it.
    program = compiled_separation(model.family, needs_conjugate_gradients(regression))
    lowered = program.lower(regression, as_it_is, zeros, signs)

    def prepare() -> tuple[Any, Any]:
        separation = lowered.compile()
        return separation, separation(regression, as_it_is, zeros, signs)[1]

    def measure(figure: Figure | SkippedFigure) -> tuple[Figure | SkippedFigure, Separation | None]:
        if isinstance(figure, SkippedFigure):
            return figure, None
        tilt, (separation, start) = tilt_of(figure), prepared.result()
        return figure, jax.device_get(separation(regression, tilt, start, signs)[0])

    threads, pending = ThreadPoolExecutor(_THREADS), deque[Future[Any]]()
    # After each small inversion, the threads of BLAS would spin on the cores that XLA needs.
    with thread_limit(1, "blas"):
        try:
            prepared = threads.submit(prepare)
            for figure in figures:
                pending.append(threads.submit(measure, figure))
                if len(pending) > max(_THREADS, _ROWS_AHEAD // rows):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            threads.shutdown(cancel_futures=True)


def predicted_auc(dataset: Dataset, figure: Figure, size: int, confidence: float) -> Estimate | None:
    """One figure's AUC for a model of ``size`` rows, on a data set that is encoded already. None if it is unknown."""
    family, y = _indicators(dataset.y, len(dataset.classes)) if dataset.classes else ("ridge", dataset.labels[None])
    if len(dataset.y) < _ROWS_PER_WEIGHT * len(y) * (dataset.x.shape[1] + 1):
        return None
    rows = np.arange(len(dataset.y))
    model = SurveyedModel(dataset.label, family, _regression(dataset.x, y, size), rows, tuple(dataset.columns), size)
    ((_, found),) = separations(model, [figure])
    if found is None or not found.solved or found.inflation > _MOST_INFLATION:
        return None
    return _auc_of(found, size, confidence)


def _auc_of(found: Separation, size: int, confidence: float) -> Estimate:
    squared, chance = float(found.squared / found.inflation), float(found.chance_mean)
    variance, signal = float(found.chance_variance), float(found.signal_variance)
    return Estimate(*(band_auc(each, size) for each in true_separation(squared, chance, variance, signal, confidence)))


def _with_auc(described: FigureLeak, found: Separation, size: int, confidence: float) -> FigureLeak:
    auc, low, high = _auc_of(found, size, confidence)
    return replace(described, auc=auc, auc_interval=(low, high), leaks=low > 0.5)
