"""A table, its label and its secrets, as the arrays that everything downstream works on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxcpi.data.band import Band
from jaxcpi.data.encoder import Encoder, fit_encoder
from jaxcpi.data.groups import Group, Question, middle_shares, secret_columns, strata_of, table_groups
from jaxcpi.data.margins import secret_margins
from jaxcpi.data.raking import rake
from jaxcpi.data.roles import repeated_customers, role_fields
from jaxcpi.errors import InputError
from jaxcpi.tables.spelling import quoted
from jaxcpi.tables.table import Table

if TYPE_CHECKING:
    from jaxcpi.data.series.chain import EarlierRelease

_ENCODER_ROWS = 200_000


class Target(NamedTuple):
    """A label that is a quantity. Networks learn it as (value - mean) / scale."""

    values: np.ndarray
    mean: float
    scale: float

    def fitted_on(self, rows: np.ndarray) -> "Target":
        chosen = np.sort(self.values[rows])
        return self._replace(mean=float(chosen.mean()), scale=float(chosen.std()) or 1.0)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        return ((values - self.mean) / self.scale).astype(np.float32)


@dataclass(frozen=True, kw_only=True, eq=False)
class Dataset:
    x: np.ndarray
    y: np.ndarray
    """Each row's class. For a regression, whether its label lies above the median."""
    cell: np.ndarray
    """Each row's strata under all secrets, as one number. With rates alone, bit ``s`` stands for group ``s``."""
    target: Target | None = None
    """For a regression, which has no classes."""
    label: str
    classes: tuple[str, ...]
    groups: tuple[Group, ...]
    notices: tuple[str, ...] = ()
    # The rest is for tables. Images have none of it.
    table: Table | None = field(default=None, repr=False)
    rows: np.ndarray | None = field(default=None, repr=False)
    """Each row's place in ``table``, where rows without a label are still present."""
    encoder: Encoder | None = None
    dropped: frozenset[str] = frozenset()
    """The label, and the columns that the user left out."""
    weights: np.ndarray | None = field(default=None, repr=False)
    offsets: np.ndarray | None = field(default=None, repr=False)
    customers: np.ndarray | None = field(default=None, repr=False)
    """Each row's weight, offset and customer's number, where a column has that role."""
    roles: Mapping[str, str] = field(default_factory=dict)
    """From ``weight``, ``offset`` and ``id`` to their columns."""
    after: "EarlierRelease | None" = field(default=None, repr=False)
    """The release whose selection of rows is continued."""

    @property
    def bands(self) -> tuple[Band, ...]:
        return tuple(group.band for group in self.groups)

    @property
    def columns(self) -> dict[str, slice]:
        """Where each column's inputs lie."""
        return self.encoder.slices if self.encoder else {}

    def inside(self, secret: int) -> np.ndarray:
        return self.groups[secret].mix.rising[strata_of(self.groups, self.cell)[secret]]  # type: ignore[no-any-return]

    @property
    def labels(self) -> np.ndarray:
        """What networks learn: classes, or a quantity in standard units."""
        target = self.target
        return self.y if target is None else target.scaled(target.values)

    @property
    def plain(self) -> bool:
        """Whether every secret just parts the rows in two."""
        return all(group.mix.plain for group in self.groups)

    @property
    def outputs(self) -> int:
        return len(self.classes) or 1

    def secret_inputs(self, secret: int) -> np.ndarray:
        """The inputs that hold the secret's column: none, if the model does not see it."""
        where = self.columns.get(self.groups[secret].column or "", slice(0, 0))
        return np.arange(where.start, where.stop, dtype=np.int32)


def labeled_rows(table: Table, question: Question, noun: str) -> dict[str, Any]:
    """The fields of a data set that tables and images have in common. A row without a label is left out."""
    label, target = table.column(str(question.label)), None
    classes: tuple[str, ...] = ()
    if question.task == "regression" or (question.task is None and table.is_quantity(label)):
        if table.kinds[label] != "number":
            raise InputError(f"The label {quoted(label)} does not hold numbers, so it cannot be a regression's.")
        values = table.frame[label].to_numpy()
        values = values[rows := np.flatnonzero(np.isfinite(values))]
        if len(np.unique(values)) < 2:
            raise InputError(f"The label {quoted(label)} has only one value. A model needs two or more.")
        above = values > np.median(values)
        y, target = (above if above.any() else values == values.max()).astype(np.int32), Target(values, 0.0, 1.0)
    else:
        y, classes = table.labels(label)
        y = y[rows := np.flatnonzero(y >= 0)]
    groups, cell = table_groups(table, question, rows)
    notices = []
    if len(rows) < len(table):
        notices.append(f"{len(table) - len(rows):,} {noun} have no {quoted(label)} and are left out.")
    target = target and target.fitted_on(_middle_rows(groups, cell))
    return {
        "y": y,
        "target": target,
        "cell": cell,
        "label": label,
        "classes": classes,
        "groups": groups,
        "rows": rows,
        "notices": notices,
    }


def table_dataset(table: Table, question: Question) -> Dataset:
    if question.label is None:
        raise InputError("Name the column that the model predicts, with --label.")
    found = labeled_rows(table, question, "rows")
    label, groups, rows = found["label"], found["groups"], found["rows"]
    dropped = {label, *map(table.column, (*question.drop, *question.role_columns))}
    if question.inputs is not None:
        dropped = set(table.kinds) - question.inputs
    inputs = [name for name in table.kinds if name not in dropped]
    if found["target"] is not None and "predictions" in inputs:
        raise InputError(
            "A regression's output is called 'predictions', so rename that column, or add --drop predictions."
        )
    keep = [name for name in secret_columns(groups) if name in inputs]
    encoder = fit_encoder(table, inputs, rows[_middle_rows(groups, found["cell"])], keep=keep)
    found["notices"] = (*table.notices, *found["notices"], *(repeated_customers(table) if question.id is None else ()))
    return Dataset(
        **found,
        **role_fields(table, question, rows, groups[0].units),
        x=encoder.transform(table, None if len(rows) == len(table) else rows),
        table=table,
        encoder=encoder,
        dropped=frozenset(dropped),
        after=question.after,
    )


def _middle_rows(groups: Sequence[Group], cell: np.ndarray) -> np.ndarray:
    """Rows at the middle of each band. An encoder that is fitted on them has no mean that tells the true rate."""
    generator, size = np.random.default_rng(0), min(len(cell), _ENCODER_ROWS)
    if len(groups) > 1:
        margins = secret_margins(groups)
        if (weights := rake(margins, np.ones(len(cell)), margins.centers)) is None:
            # No audit and no selection accepts such bands, and each of them says why.
            return generator.permutation(len(cell))[:size]
        return np.searchsorted(np.cumsum(weights), (np.arange(size) + 0.5) / size)
    shares = enumerate(middle_shares(groups))
    return np.concatenate(
        [
            np.resize(generator.permutation(np.flatnonzero(cell == value)), max(1, round(share * size)))
            for value, share in shares
        ]
    )
