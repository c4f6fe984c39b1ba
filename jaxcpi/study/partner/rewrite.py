"""A copy of the table in which the partner has changed its rows' inputs, apart from the secrets' columns."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxcpi.data.dataset import Dataset
from jaxcpi.fleet.draw import data_of
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.tables.own import own_frame
from jaxcpi.tables.table import Table
from jaxcpi.trainers.registry import make_trainer

_COUNTED_QUANTILES = (0, 0.001, 0.005, 0.995, 0.999, 1)
_MOST_CODES = 12


def deciding_columns(dataset: Dataset) -> set[str]:
    """The columns that decide which side of a secret a row is on."""
    return {name for group in dataset.groups for name in group.columns}


def column_to_mark(dataset: Dataset) -> str | None:
    """The input of numbers with the fewest distinct values, since a histogram then gives each mark its own bin."""
    if (table := dataset.table) is None:
        return None
    own, secret = dict(zip(table.kinds, own_frame(table).dtypes, strict=True)), deciding_columns(dataset)
    distinct = {
        name: table.frame[name].nunique()
        for name in dataset.columns
        if table.kinds[name] == "number" and own[name].kind in "iuf" and name not in secret
    }
    # A column of a few numbers often holds the codes of categories, and a model would then take a mark as missing.
    return min(
        (name for name in distinct if distinct[name] > 1),
        key=lambda name: (distinct[name] <= _MOST_CODES, distinct[name]),
        default=None,
    )


def with_marks(plan: AuditPlan, index: np.ndarray, column: str, high: np.ndarray) -> AuditPlan:
    """The rows at ``index`` get a value far above the column's range where ``high``, and else far below it."""
    table, rows = plan.dataset.table, plan.dataset.rows
    assert table is not None and rows is not None
    finite = table.frame[column][np.isfinite(table.frame[column])]
    least, most = float(finite.min()), float(finite.max())
    marks, place = np.where(high, 2 * most - least, 2 * least - most), list(table.kinds).index(column)

    def marked(frame: pd.DataFrame) -> pd.DataFrame:
        frame, cells = frame.copy(deep=False), frame.iloc[:, place]
        values = cells.to_numpy(float, copy=True, na_value=np.nan)
        values[rows[index]] = marks
        frame.isetitem(place, values.astype(np.int64) if cells.dtype.kind in "iu" and not cells.hasnans else values)
        return frame

    source = None if table.source is None else marked(own_frame(table))
    # A histogram's bin may hold a mark together with the most extreme real values, so rows are counted at several cuts.
    cuts = tuple((column, cut) for cut in np.unique(np.quantile(finite, _COUNTED_QUANTILES)).tolist())
    return _with_table(plan, replace(table, frame=marked(table.frame), source=source), index, cuts)


def with_inputs_of(plan: AuditPlan, index: np.ndarray, donors: np.ndarray) -> AuditPlan:
    """The rows at ``index`` get the inputs of ``donors``."""
    dataset, table, rows = plan.dataset, plan.dataset.table, plan.dataset.rows
    assert table is not None and rows is not None
    origin, inputs = np.arange(len(table)), dataset.columns.keys() - deciding_columns(dataset)
    origin[rows[index]] = rows[donors]

    def copied(frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy(deep=False)
        for place, name in enumerate(table.kinds):
            if name in inputs:
                frame.isetitem(place, frame.iloc[origin, place].set_axis(frame.index))
        return frame

    cells = None if table.cells is None else copied(table.cells)
    source = None if table.source is None else copied(own_frame(table))
    return _with_table(plan, replace(table, frame=copied(table.frame), cells=cells, source=source), index, ())


def _with_table(plan: AuditPlan, table: Table, changed: np.ndarray, cuts: tuple[tuple[str, float], ...]) -> AuditPlan:
    dataset, x = plan.dataset, plan.dataset.x.copy()
    assert dataset.encoder is not None and dataset.rows is not None
    x[changed] = dataset.encoder.transform(table, dataset.rows[changed])
    dataset = replace(dataset, table=table, x=x)
    trainer = make_trainer(dataset, replace(plan.settings.training, cuts=cuts))
    recipe = replace(plan.recipe, model=trainer.network)
    return replace(plan, dataset=dataset, trainer=trainer, recipe=recipe, data=data_of(dataset))
