"""Columns on their way through a model's preprocessing, and what encoders and scalers state about them."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.formats.scanning.condition import Condition
from jaxcpi.formats.statement import DEVIATION, MEAN, RANGE, SHARE, SINGLE, ScanResult, Statement, about

SURE = 4.5
"""Standard errors. So many that an interval also holds for the best of many trees and many groups."""
_BATCH, _MOMENTUM = 32, 0.1


class TracedColumn(NamedTuple):
    name: str
    codes: int | None = None
    """If it holds only 0, 1 and so on, how many such values there are."""
    assumes: tuple[str, ...] = ()
    raw: bool = True
    """Whether it is still in the table's units."""

    def after(self, step: str) -> "TracedColumn":
        return TracedColumn(f"{self.name} after the {step}", raw=False) if self.raw else self

    @property
    def filled(self) -> "TracedColumn":
        return self._replace(assumes=(f"missing values of {self.name} count as what they are filled with",))


TracedColumns = Sequence[TracedColumn] | None


def fitting(columns: TracedColumns, names: Sequence[str]) -> Sequence[TracedColumn]:
    """The columns that arrive, unless they are unknown or of another number than the model's own names."""
    return (
        columns if columns is not None and len(columns) == len(names) else [TracedColumn(str(name)) for name in names]
    )


def numbered(count: int, owner: str = "") -> list[TracedColumn]:
    """With an ``owner``, they are not the model's own inputs."""
    return [
        TracedColumn(f"input {place} of the {owner}" if owner else f"input {place}", raw=not owner)
        for place in range(count)
    ]


def may_stand_for(name: str, column: str) -> bool:
    """Whether an input of a later step, which ``after`` or ``numbered`` has named, may be made from this column."""
    own = re.fullmatch(rf"{re.escape(column)}([_=].*)? after the .+", name)
    return bool(own or re.fullmatch(r"input \d+ of the .+", name))


def named(found: ScanResult, columns: Sequence[TracedColumn]) -> Sequence[TracedColumn]:
    for column in columns:
        found.inputs.setdefault(column.name, None)
    return columns


def with_categories(found: ScanResult, column: TracedColumn, categories: Sequence[Any], where: str) -> list[str]:
    """An encoder's numbers stay numbers to a secret."""
    numbers = all(isinstance(each, int | float | np.number) for each in categories)
    texts = [f"{each:g}" if numbers else str(each) for each in categories]
    found.add_categories(column.name, texts, where)
    found.inputs[column.name] = texts
    return texts


def one_hot(found: ScanResult, column: TracedColumn, categories: Sequence[Any], where: str) -> list[TracedColumn]:
    outputs = {text: f"{column.name}_{text}" for text in with_categories(found, column, categories, where)}
    found.encoded |= {(column.name, text): Condition(name, "=", (1.0,)) for text, name in outputs.items()}
    return list(named(found, [TracedColumn(name, 2, column.assumes) for name in outputs.values()]))


def ordinal(found: ScanResult, column: TracedColumn, categories: Sequence[Any], where: str) -> TracedColumn:
    coded, texts = column.after("encoder"), with_categories(found, column, categories, where)
    found.encoded |= {
        (column.name, text): Condition(coded.name, "=", (float(code),)) for code, text in enumerate(texts)
    }
    return coded._replace(assumes=column.assumes)


def is_yes_or_no(mean: np.ndarray, variance: np.ndarray, precision: float) -> np.ndarray:
    """Only a column of ones and zeros has this variance at its mean, short of a coincidence."""
    return (mean > 0) & (mean < 1) & (abs(variance - mean * (1 - mean)) <= 4 * precision * mean)


def add_moments(
    found: ScanResult,
    columns: Sequence[TracedColumn],
    means: Any,
    variances: Any,
    where: str,
    precision: float = SINGLE,
    assumes: tuple[str, ...] = (),
) -> None:
    """Either may be None. A column that has the moments of a yes-or-no column needs no more ``assumes``."""
    means, variances = (
        np.broadcast_to(np.asarray(np.nan if each is None else each, float), len(columns))
        for each in (means, variances)
    )
    for column, mean, variance, binary in zip(
        columns, means, variances, is_yes_or_no(means, variances, precision), strict=True
    ):
        more: dict[str, Any] = {
            "column": column.name,
            "assumes": column.assumes if binary else column.assumes + assumes,
        }
        deviation = np.nan_to_num(np.sqrt(variance))
        if binary or (column.codes == 2 and 0 <= mean <= 1):
            found.add_yes_or_no(about(SHARE, mean, precision * mean, where, **more))
        else:
            found.add(about(MEAN, mean, precision * (abs(mean) + deviation), where, **more))
            found.add(about(DEVIATION, np.sqrt(variance), precision * deviation, where, **more))


def add_stored_columns(found: ScanResult, columns: Sequence[TracedColumn], rows: np.ndarray, where: str) -> None:
    """The moments of all training rows, and the share of any group. A constant column has neither."""
    for column, values in zip(columns, rows.T, strict=False):
        if not (values == values[0]).all():
            mean, variance = np.nanmean(values, dtype=float), np.nanvar(values, dtype=float)
            add_moments(found, [column], mean, variance, where, 1e-6)
            found.shares.append(shares_among(column, values, np.ones(len(values)), where))


def shares_among(
    column: TracedColumn, values: np.ndarray, counts: np.ndarray, where: str
) -> Callable[[Condition], Iterator[Statement]]:
    """For a column that has each of ``values`` in so many rows."""

    def tell(group: Condition) -> Iterator[Statement]:
        if group.column == column.name and group.of_numbers:
            asked = np.array(group.values, np.float32 if values.dtype == np.float32 else float)
            share = counts @ group._replace(values=tuple(asked)).holds(values) / counts.sum()
            yield about(SHARE, share, 0, where, column=column.name, of=group.text, assumes=column.assumes)

    return tell


def add_running_moments(
    found: ScanResult, columns: Sequence[TracedColumn], means: Any, variances: Any, steps: float | None
) -> None:
    """A batch norm's. They start at 0 and 1, and average over the last few batches."""
    if steps == 0 or not np.any(means):
        return
    start = 0.0 if steps is None else (1 - _MOMENTUM) ** steps
    means, variances = means / (1 - start), np.maximum(variances - start, 0) / (1 - start)
    noise = SURE * (_MOMENTUM / (2 - _MOMENTUM) * (1 + start) / (1 - start) / _BATCH) ** 0.5
    assumes = (f"training ran for many shuffled batches of {_BATCH} rows or more",)
    for column, mean, variance in zip(columns, means, variances, strict=True):
        more: dict[str, Any] = {"column": column.name, "estimate": True, "assumes": column.assumes + assumes}
        where, deviation = "the batch norm's running statistics", variance**0.5
        if 0 < mean < 1 and abs(variance / (mean * (1 - mean)) - 1) < 0.05:
            more["assumes"] += (f"{column.name} holds only 0 and 1",)
            found.add_yes_or_no(about(SHARE, mean, noise * deviation + noise**2 / 4, where, **more))
        else:
            found.add(about(MEAN, mean, noise * deviation, where, **more))
            found.add(about(DEVIATION, deviation, min(2 * noise, 1) * deviation, where, **more))


def add_ranges(
    found: ScanResult, columns: Sequence[TracedColumn], lows: Any, highs: Any, where: str, **more: Any
) -> None:
    for column, low, high in zip(columns, lows, highs, strict=True):
        found.add(Statement(figure=RANGE, column=column.name, low=float(low), high=float(high), where=where, **more))
