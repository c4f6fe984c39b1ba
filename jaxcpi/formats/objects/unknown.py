"""Fields that no library's reader accounts for. They are reported as unread, after a look at their names and shapes."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxcpi.formats.objects.contents import FieldContents
from jaxcpi.formats.scanning.columns import TracedColumn, TracedColumns, add_moments, named
from jaxcpi.formats.scanning.matching import is_round
from jaxcpi.formats.statement import (
    BY_NAME,
    BY_SHAPE,
    LABEL_RATE,
    ROWS,
    SHARE,
    STORED_ROWS,
    ScanResult,
    Statement,
    about,
)

_NAMED_MEAN = re.compile(r"_*(\w+_)?(means?|averages?)_?")
_FIGURE_IN_TEXT = re.compile(r"\d[.,]\d|\d ?%|\d{3}")
_HYPERPARAMETER = re.compile(
    r"(^|_)(C|alpha|gamma|lambda|l1|l2|learning|tol|eps|epsilon|reg|regularization|subsample|colsample|min|max|fraction|"
    r"momentum|beta|nu|power|smoothing|smooth|decay|eta\d?|drop|dropout|coef0|depth|leaves|bins?|estimators|iter|"
    r"iterations|rounds|features|channels|dim|embeddings|hidden|batch|scale|bounds|shrinkage|radius|p)(_|$)"
)
_FROM_THE_LABEL = re.compile("pos_weight|(pos|neg)_bagging")
_EVENTS = re.compile(r"(n_?)?(events?|bads?|defaults?|positives?|1|true|yes)", re.IGNORECASE)
_LONGEST_SETTING = 64
_FEWEST_ROWS = 20
_MOST_BINS = 1_000


def holds_data(contents: FieldContents) -> bool:
    texts = any(map(_FIGURE_IN_TEXT.search, contents.texts))
    return bool(contents.tables or contents.numbers or contents.unreadable or texts)


def is_plain_setting(name: str, contents: FieldContents) -> bool:
    """Whether a known library's setting holds no more than one would choose without looking at the rows."""
    lists = [each for each in contents.tables if isinstance(each, np.ndarray) and each.size <= _LONGEST_SETTING]
    if contents.unreadable or len(lists) < len(contents.tables):
        return False
    if _HYPERPARAMETER.search(name) and not _FROM_THE_LABEL.search(name):
        return True
    numbers = [*contents.numbers, *(value for each in lists if each.dtype.kind in "iuf" for value in each.flat)]
    return all(map(_is_chosen, map(float, numbers))) and not any(map(_FIGURE_IN_TEXT.search, contents.texts))


def _is_chosen(value: float) -> bool:
    if not math.isfinite(value) or float(f"{value:.2g}") == value:
        return True
    return (abs(value) < 300 or value % 64 == 0) if value % 1 == 0 else is_round(value, 2)


def report_field(
    found: ScanResult, where: str, name: str, value: Any, contents: FieldContents, columns: TracedColumns
) -> None:
    shapes = [" × ".join(f"{size:,}" for size in each.shape) for each in contents.tables[:1] if each.shape]
    found.add_unread(f"{where} ({shapes[0]} values)" if shapes and len(contents.tables) == 1 else where)
    if _NAMED_MEAN.fullmatch(name):
        _add_means(found, where, name, value, columns)
    for table in contents.tables[:_MOST_BINS]:
        if not _add_counts(found, where, table) and _looks_like_rows(found, table, columns):
            rows = table.shape[0]
            found.add(Statement(figure=STORED_ROWS, low=rows, high=rows, where=where, assumes=(BY_SHAPE,)))


def _add_means(found: ScanResult, where: str, name: str, value: Any, columns: TracedColumns) -> None:
    if isinstance(value, Mapping | pd.Series):
        means = {str(key): mean for key, mean in value.items()}
    elif isinstance(value, np.ndarray | list) and np.ndim(np.array(value, object)) == 1:
        fits = columns is not None and len(columns) == len(value)
        means = {columns[at].name if fits and columns else f"input {at}": mean for at, mean in enumerate(value)}
    else:
        means = {name: value}
    for column, mean in means.items():
        if isinstance(mean, int | float | np.number):
            add_moments(found, named(found, [TracedColumn(column)]), mean, None, where, assumes=(BY_NAME,))


def _looks_like_rows(found: ScanResult, table: Any, columns: TracedColumns) -> bool:
    """A tall frame, or a tall matrix that has as many rows as the training table or as many columns as the model."""
    if len(table.shape) != 2 or table.shape[0] < max(_FEWEST_ROWS, 2 * table.shape[1]) or table.shape[1] < 2:
        return False
    counts = {each.low for each in found.statements if each.figure == ROWS}
    widths = (len(found.inputs), len(columns or ()))
    return isinstance(table, pd.DataFrame) or table.shape[0] in counts or table.shape[1] in widths


def _add_counts(found: ScanResult, where: str, table: Any) -> bool:
    """A table of counts: what ``value_counts`` or ``crosstab`` gives, or bins with their rows, events and others."""
    if isinstance(table, np.ndarray) and table.ndim == 2 and table.dtype.kind in "iuf":
        table = pd.DataFrame(table, columns=[""] * table.shape[1]) if max(table.shape) <= _MOST_BINS else None
    if not isinstance(table, pd.DataFrame | pd.Series) or not 1 < len(table) <= _MOST_BINS:
        return False
    frame = table.to_frame() if isinstance(table, pd.Series) else table.select_dtypes("number")
    if frame.shape[1] > _LONGEST_SETTING or not all(map(pd.api.types.is_numeric_dtype, frame.dtypes)):
        return False
    values = frame.to_numpy(float, na_value=np.nan)
    whole = ((values >= 0) & (values % 1 == 0)).all(axis=0) & values.any(axis=0)
    counts, names = values[:, whole], [str(name) for name in frame.columns[whole]]
    if whole.all() and frame.index.name and (names == ["count"] or frame.columns.name):
        return _add_crosstab(found, where, frame)
    triples = (
        (total, one, other)
        for one in range(len(names))
        for other in range(one)
        for total in range(len(names))
        if (counts[:, one] + counts[:, other] == counts[:, total]).all() and counts[:, total].max() > _FEWEST_ROWS
    )
    if (triple := next(triples, None)) is None:
        return False
    total, *sides = triple
    # A last line may hold the totals, and one table may list the bins of several columns. Neither changes the rate.
    found.add_rows(counts[:, total].max(), None, where, estimate=True, assumes=(BY_SHAPE,))
    for side in (side for side in sides if _EVENTS.fullmatch(names[side])):
        rate, name = counts[:, side].sum() / counts[:, total].sum(), (found.classes or "01")[-1]
        found.add(about(LABEL_RATE, rate, 0, where, of=name, assumes=(BY_SHAPE,)))
    return True


def _add_crosstab(found: ScanResult, where: str, frame: pd.DataFrame) -> bool:
    frame = frame.drop(index="All", columns="All", errors="ignore")
    if not (total := float(frame.to_numpy().sum())):
        return False
    found.add_rows(total, total, where, assumes=(BY_SHAPE,))
    margins: Sequence[pd.Series] = (frame.sum(axis=1), frame.sum(axis=0))
    for margin in (each for each in margins if each.index.name):
        for value, count in margin.items():
            group = {"column": str(margin.index.name), "of": f"{margin.index.name}={value}"}
            found.add(about(SHARE, count / total, 0, where, assumes=(BY_SHAPE,), **group))
    return True
