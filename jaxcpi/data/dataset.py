"""A table, its label and its secrets, as the arrays that everything downstream works on."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from jaxcpi.data.band import Band, Rate, choose_band, percent
from jaxcpi.data.encoder import Encoder, fit_encoder
from jaxcpi.data.secret import parse_secret
from jaxcpi.errors import InputError
from jaxcpi.tables.spelling import quoted
from jaxcpi.tables.table import Table

MOST_SECRETS = 4
_ENCODER_ROWS = 200_000


@dataclass(frozen=True, kw_only=True)
class Question:
    """What the user asks about the data, in the words of the command line."""

    secrets: tuple[str, ...]
    label: str | None = None
    between: tuple[Sequence[Rate], ...] = ()
    """No band, one for all secrets, or one for each."""
    worlds: Sequence[Rate] | None = None
    thresholds: Sequence[Rate] | None = None
    drop: tuple[str, ...] = ()
    takes: Callable[[Table, str], set[str]] | None = None
    """From the table and its label to the only columns that the model takes, where a model's file says so."""

    def __post_init__(self) -> None:
        if not 1 <= len(self.secrets) <= MOST_SECRETS:
            raise InputError(f"Give from 1 to {MOST_SECRETS} secrets, not {len(self.secrets)}.")
        if len(self.between) not in (0, 1, len(self.secrets)):
            raise InputError("Give --between once, or once for each --secret in the same order.")
        if len(self.secrets) > 1 and (self.worlds is not None or self.thresholds is not None):
            raise InputError("--worlds and --thresholds work with one secret. With several, give each a --between.")

    def band(self, secret: int, rate: float) -> Band:
        between = self.between[secret % len(self.between)] if self.between else None
        return choose_band(rate, between, self.worlds, self.thresholds)


@dataclass(frozen=True, kw_only=True)
class Group:
    """A secret's rows: how they were named, their true share, and what everyone may know about it."""

    text: str
    rate: float
    band: Band
    column: str | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Dataset:
    x: np.ndarray
    y: np.ndarray
    cell: np.ndarray
    """Bit ``s`` says whether the row is in ``groups[s]``."""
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

    @property
    def bands(self) -> tuple[Band, ...]:
        return tuple(group.band for group in self.groups)

    @property
    def columns(self) -> dict[str, slice]:
        """Where each column's inputs lie."""
        return self.encoder.slices if self.encoder else {}

    def inside(self, secret: int) -> np.ndarray:
        return (self.cell >> secret) & 1 == 1

    def secret_inputs(self, secret: int) -> np.ndarray:
        """The inputs that hold the secret's column: none, if the model does not see it."""
        where = self.columns.get(self.groups[secret].column or "", slice(0, 0))
        return np.arange(where.start, where.stop, dtype=np.int32)


def make_groups(
    question: Question, named: Sequence[tuple[str, str | None, np.ndarray]]
) -> tuple[tuple[Group, ...], np.ndarray]:
    """The groups and each row's cell, from each secret's text, column and mask."""
    groups, cell = [], np.zeros(len(named[0][2]), np.int32)
    for index, (text, column, mask) in enumerate(named):
        if mask.all() or not mask.any():
            raise InputError(f"{'Every' if mask.any() else 'No'} row has {text}, so there is no rate to hide.")
        rate = float(mask.mean())
        groups.append(Group(text=text, rate=rate, band=question.band(index, rate), column=column))
        cell |= mask.astype(np.int32) << index
    require_rows(groups, cell, 1)
    return tuple(groups), cell


def table_groups(table: Table, question: Question, rows: np.ndarray) -> tuple[tuple[Group, ...], np.ndarray]:
    secrets = [parse_secret(text, table) for text in question.secrets]
    if len(set(secrets)) < len(secrets):
        raise InputError("The same secret is given twice.")
    return make_groups(question, [(secret.text, secret.column, secret.mask(table)[rows]) for secret in secrets])


def table_dataset(table: Table, question: Question) -> Dataset:
    if question.label is None:
        raise InputError("Name the column that the model predicts, with --label.")
    label = table.column(question.label)
    y, classes = table.labels(label)
    rows = np.flatnonzero(y >= 0)
    groups, cell = table_groups(table, question, rows)
    dropped = {label, *map(table.column, question.drop)}
    if question.takes is not None:
        offered = replace(table, kinds={name: kind for name, kind in table.kinds.items() if name not in dropped})
        dropped = set(table.kinds) - question.takes(offered, label)
    inputs = [name for name in table.kinds if name not in dropped]
    keep = [group.column for group in groups if group.column in inputs]
    encoder = fit_encoder(table, inputs, rows[_middle_rows(groups, cell)], keep=keep)
    notices = list(table.notices)
    if len(rows) < len(y):
        notices.append(f"{len(y) - len(rows):,} rows have no {quoted(label)} and are left out.")
    return Dataset(
        x=encoder.transform(table, None if len(rows) == len(y) else rows),
        y=y[rows],
        cell=cell,
        label=label,
        classes=classes,
        groups=groups,
        notices=tuple(notices),
        table=table,
        rows=rows,
        encoder=encoder,
        dropped=frozenset(dropped),
    )


def _middle_rows(groups: Sequence[Group], cell: np.ndarray) -> np.ndarray:
    """Rows at the middle of each band. An encoder that is fitted on them has no mean that tells the true rate."""
    generator, size = np.random.default_rng(0), min(len(cell), _ENCODER_ROWS)
    parts = []
    for value in range(2 ** len(groups)):
        share = np.prod([g.band.middle if value >> s & 1 else 1 - g.band.middle for s, g in enumerate(groups)])
        parts.append(np.resize(generator.permutation(np.flatnonzero(cell == value)), max(1, round(share * size))))
    return np.concatenate(parts)


def cell_name(groups: Sequence[Group], cell: int) -> str:
    return " and ".join(("" if cell >> index & 1 else "not ") + group.text for index, group in enumerate(groups))


def require_rows(groups: Sequence[Group], cell: np.ndarray, fewest: int) -> None:
    sizes = np.bincount(cell, minlength=2 ** len(groups))
    if sizes.min() < fewest:
        raise InputError(
            f"The group {quoted(cell_name(groups, int(sizes.argmin())))} is too small: it has {sizes.min():,} rows, "
            f"and needs at least {fewest}. Use more rows, or a wider group."
        )


def outside_band(groups: Sequence[Group]) -> str | None:
    """A sentence about the first group whose true rate is not in its band."""
    for group in groups:
        if not group.band.holds(group.rate):
            return f"The share of {group.text} is {percent(group.rate)}, which is outside the band {group.band.text}."
    return None
