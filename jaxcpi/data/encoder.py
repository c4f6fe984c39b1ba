"""From a table's columns to a model's inputs.

The encoder is handed over with the model. So it is fitted on the given rows alone, and stores no counts.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from jaxcpi.errors import InputError
from jaxcpi.tables.cells import distinct, matches, trimmed
from jaxcpi.tables.dates import parse_dates
from jaxcpi.tables.spelling import match, quoted, tidy
from jaxcpi.tables.table import Table

MOST_CATEGORIES = 64
"""A column with more categories keeps this many of its most frequent, and pools the rest."""

FARTHEST = 1e4
"""Standardized values are clipped here, so that a wild value cannot overflow a model."""

_MOST_CELLS = 2_000_000_000


@dataclass(frozen=True, kw_only=True)
class Scaled:
    """A number, or a date in days since 1970, as (value - mean) / scale. A missing one is 0."""

    name: str
    kind: str
    mean: float
    scale: float
    missing: bool
    """Whether a second input marks missing values."""
    style: str | None = None
    """The decimal mark or date order of the training file. It settles a later file that is ambiguous."""

    def __post_init__(self) -> None:
        if self.kind not in ("number", "date") or not (math.isfinite(self.mean) and 0 < self.scale < math.inf):
            raise ValueError(f"column {self.name!r} has an impossible kind, mean or scale")
        if self.style not in (None, *((".", ",") if self.kind == "number" else ("dmy", "mdy", "ymd"))):
            raise ValueError(f"column {self.name!r} has an unknown style")

    @property
    def input_names(self) -> tuple[str, ...]:
        return (self.name, f"{self.name} (missing)") if self.missing else (self.name,)

    def fill(self, cells: pd.Series, out: NDArray[np.float32]) -> None:
        values = _quantities(cells)
        absent = np.isnan(values)
        out[:, 0] = np.where(absent, 0, np.clip((values - self.mean) / self.scale, -FARTHEST, FARTHEST))
        if self.missing:
            out[:, 1] = absent


@dataclass(frozen=True, kw_only=True)
class OneHot:
    """One input per category, then one for all other values if ``pooled``, then one for missing if ``missing``.

    A value that has no input sets none.
    """

    name: str
    kind: str = "category"
    categories: tuple[str, ...]
    pooled: bool
    missing: bool

    def __post_init__(self) -> None:
        if not all(isinstance(category, str) for category in self.categories):
            raise ValueError(f"column {self.name!r} has a category that is not text")

    @property
    def input_names(self) -> tuple[str, ...]:
        extra = [f"{self.name} ({kind})" for kind, used in (("other", self.pooled), ("missing", self.missing)) if used]
        return (*(f"{self.name}={category}" for category in self.categories), *extra)

    def fill(self, cells: pd.Series, out: NDArray[np.float32]) -> None:
        other = len(self.categories) if self.pooled else -1
        places = [place if place >= 0 else other for place in match(cells.cat.categories.tolist(), self.categories)]
        places.append(out.shape[1] - 1 if self.missing else -1)  # A missing value's code is -1: the last entry.
        hot = np.array(places)[cells.cat.codes.to_numpy()]
        rows = np.flatnonzero(hot >= 0)
        out[rows, hot[rows]] = 1


@dataclass(frozen=True)
class Encoder:
    """One part for each input column, in the file's order."""

    parts: tuple[Scaled | OneHot, ...]
    missing: tuple[str, ...] = ()
    """The user's own spellings of a missing value. Like ``not_missing``, they hold for later files too."""
    not_missing: tuple[str, ...] = ()

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(part.name for part in self.parts)

    @property
    def kinds(self) -> dict[str, str]:
        return {part.name: part.kind for part in self.parts}

    @property
    def input_names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.input_names)

    @property
    def width(self) -> int:
        return len(self.input_names)

    @property
    def slices(self) -> dict[str, slice]:
        """Where each column's inputs lie."""
        slices, start = {}, 0
        for part in self.parts:
            slices[part.name] = slice(start, start + len(part.input_names))
            start = slices[part.name].stop
        return slices

    def transform(self, table: Table, rows: ArrayLike | slice | None = None) -> NDArray[np.float32]:
        """The inputs, [rows, width], of all rows or of the chosen ones."""
        frame = table.frame if rows is None else table.frame.iloc[rows]
        if len(frame) * self.width > _MOST_CELLS:
            raise InputError(
                f"{len(frame):,} rows of {self.width:,} inputs would take over {4 * _MOST_CELLS // 10**9} GB. "
                "Use a sample of the rows, or leave out columns with --drop."
            )
        out = np.zeros((len(frame), self.width), np.float32)
        for part, where in zip(self.parts, self.slices.values(), strict=True):
            name = table.column(part.name)
            if table.kinds[name] != part.kind:
                raise InputError(f"The model needs column {quoted(name)} as a {part.kind}, not {table.kinds[name]}.")
            part.fill(frame[name], out[:, where])
        return out

    def to_dict(self) -> dict[str, Any]:
        columns = [{k: list(v) if k == "categories" else v for k, v in asdict(part).items()} for part in self.parts]
        return {"columns": columns, "missing": list(self.missing), "not_missing": list(self.not_missing)}

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Encoder":
        try:
            parts = tuple(
                OneHot(**part | {"categories": tuple(part["categories"])})
                if part["kind"] == "category"
                else Scaled(**part)
                for part in stored["columns"]
            )
            if not all(isinstance(part.name, str) for part in parts) or len({p.name for p in parts}) < len(parts):
                raise ValueError("its columns need distinct names")
            encoder = cls(parts, *(tuple(map(str, stored.get(key, ()))) for key in ("missing", "not_missing")))
            if not encoder.width:
                raise ValueError("it has no inputs")
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            raise InputError(f"The encoder is damaged ({type(error).__name__}: {error}).") from None
        return encoder


def fit_encoder(table: Table, columns: Sequence[str], rows: ArrayLike, *, keep: Sequence[str] = ()) -> Encoder:
    """Fit an encoder of ``columns`` on ``rows``, which may repeat. No other row has any effect on it.

    Ignored columns are passed over. The categories of the columns in ``keep`` are never pooled.
    """
    chosen = np.arange(len(table))[np.ravel(rows)] if np.size(rows) else np.arange(0)
    wanted, whole = {table.column(name) for name in columns}, {table.column(name) for name in keep}
    if not chosen.size:
        raise InputError("There are no rows to fit the encoder on.")
    parts = tuple(
        _fit_one_hot(table, name, chosen, name in whole) if kind == "category" else _fit_scaled(table, name, chosen)
        for name, kind in table.kinds.items()
        if name in wanted and kind != "ignored"
    )
    if not parts:
        raise InputError("No column is left as an input to the model. `jaxcpi inspect` shows how the file was read.")
    return Encoder(parts, tuple(table.options.missing), tuple(table.options.not_missing))


def _quantities(cells: pd.Series) -> NDArray[np.float64]:
    values = cells.to_numpy()
    if values.dtype.kind == "M":
        return (values.astype("datetime64[s]") - np.datetime64(0, "s")) / np.timedelta64(1, "D")
    # The ONNX model is given float32, and must see the same number.
    with np.errstate(over="ignore"):
        values = values.astype(np.float32)
    return np.where(np.isinf(values), np.nan, values).astype(np.float64)


def _fit_scaled(table: Table, name: str, rows: NDArray[Any]) -> Scaled:
    values = _quantities(table.frame[name].iloc[rows])
    present = np.sort(values[~np.isnan(values)])  # Sorted, so that not even rounding tells the rows' order.
    varies = present.size > 0 and present[0] < present[-1]
    return Scaled(
        name=name,
        kind=table.kinds[name],
        mean=float(present.mean()) if present.size else 0.0,
        scale=float(present.std()) if varies else 1.0,
        missing=present.size < values.size,
        style=_shown_style(table, name, rows),
    )


def _shown_style(table: Table, name: str, rows: NDArray[Any]) -> str | None:
    """The column's decimal mark or date order, but only if these rows need one."""
    style = table.styles.get(name)
    if style is None or table.cells is None or not isinstance(table.cells[name].dtype, pd.CategoricalDtype):
        return None
    texts, codes = distinct(table.cells[name])
    texts = trimmed(texts.take(np.unique(codes[rows[table.frame[name].notna().to_numpy()[rows]]])))
    needed = matches(texts, ".*[.,].*") if table.kinds[name] == "number" else np.isnat(parse_dates(texts, None))
    return style if needed.any() else None


def _fit_one_hot(table: Table, name: str, rows: NDArray[Any], whole: bool) -> OneHot:
    codes = table.frame[name].cat.codes.to_numpy()[rows]
    present = codes >= 0
    counts = _spelled_counts(table, name, rows[present])
    pooled = len(counts) > MOST_CATEGORIES and not whole
    kept = sorted(counts, key=lambda category: (-counts[category], category))[: MOST_CATEGORIES if pooled else None]
    return OneHot(name=name, categories=tuple(sorted(kept)), pooled=pooled, missing=not present.all())


def _spelled_counts(table: Table, name: str, rows: NDArray[Any]) -> dict[str, int]:
    """Count the categories, each spelled as these rows most often spell it: the table's choice rests on all rows."""
    column = table.frame[name]
    codes, names = column.cat.codes.to_numpy()[rows], column.cat.categories.tolist()
    source = column if table.cells is None else table.cells[name]
    if not isinstance(source.dtype, pd.CategoricalDtype):
        source = column
    spellings = source.cat.categories.tolist()
    used, first, counts = np.unique(source.cat.codes.to_numpy()[rows], return_index=True, return_counts=True)
    votes: dict[int, Counter[str]] = {}
    for spelling, code, count in zip(used.tolist(), codes[first].tolist(), counts.tolist(), strict=True):
        text = spellings[spelling]
        votes.setdefault(code, Counter())[tidy(text) if isinstance(text, str) else names[code]] += count
    return {min(vote, key=lambda text: (-vote[text], text)): vote.total() for vote in votes.values()}
