"""Finding a table's rows inside a fitted object, and taking out those that prediction does not need.

The search follows pickling, so it reaches whatever a file of the object would hold. It knows rows by their content,
also after the usual scalings, and by an array's length where the content was transformed in another way.
"""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from jaxcpi.formats.objects.pickling import copy_with, named, parts_by_state, pickled

_FEWEST_ROWS = 5
_MOST_TESTED = 2000
_WIDEST = 64
"""A wider array is tested by its first columns."""
_MOST_LEVELS = 100
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
_ARRAYS = (np.ndarray, pd.DataFrame, pd.Series)


class Removal(NamedTuple):
    fitted: Any
    removed: tuple[str, ...]
    remaining: tuple[str, ...]
    """The names of the parts that held rows, and of those that still do."""


@dataclass(frozen=True, eq=False)
class RowFinder:
    table: np.ndarray
    """The numbers in all of the table's rows, in the form that the model takes."""
    index: np.ndarray  # type: ignore[assignment]
    labels: np.ndarray
    """The training rows' places in ``table``, and their classes."""

    @cached_property
    def _forms(self) -> list[list["_Column"]]:
        """The table's columns as they are, standardized, and scaled to [0, 1] by the training rows."""
        table = self.table[:, np.nanstd(self.table, axis=0) > 0][:, : 4 * _WIDEST]
        own = table[self.index]
        scalings = [
            (0, 1),
            (np.nanmean(own, 0), np.nanstd(own, 0)),
            (np.nanmin(own, 0), np.nanmax(own, 0) - np.nanmin(own, 0)),
        ]
        return [list(map(_Column.of, ((table - low) / np.where(span, span, 1)).T)) for low, span in scalings]

    def has_rows(self, part: Any) -> bool:
        """Whether it holds several values from each of some rows."""
        if isinstance(part, str | bytes | bytearray):
            return len(part) > 200 and any(map(self._in_sequence, _numbers_in(part)))
        if (matrix := _as_matrix(part)) is None or matrix.size < 2 * _FEWEST_ROWS:
            return False
        if min(matrix.shape) == 1:
            return self._in_sequence(matrix.ravel()) or self._is_column(matrix.ravel())
        if _length(part) == len(self.index):
            return True
        return any(_rows_match(each, form) for each in (matrix, matrix.T) for form in self._forms)

    def may_have_rows(self, part: Any) -> bool:
        """Whether it has one entry for each training row, or for each row of one class, as residuals do."""
        sizes = [len(self.index), *np.unique(self.labels, return_counts=True)[1].tolist()]
        return (isinstance(part, _ARRAYS) or sparse.issparse(part)) and _length(part) in sizes and _length(part) > 20

    def _is_column(self, values: np.ndarray) -> bool:
        """Whether these are one column of the training rows, in their order."""
        return len(values) == len(self.index) and bool(
            np.isclose(self.table[self.index].T, values, 1e-5, 0, True).all(1).any()
        )

    @cached_property
    def _runs(self) -> tuple[np.ndarray, np.ndarray]:
        """Hashes of three neighbors in a row or in a column, and the same for shuffled columns as a control."""
        own = self.table[self.index[:10_000], :_WIDEST]
        shuffled = np.random.default_rng(0).permuted(own, axis=0)
        real, control = (np.unique(np.append(_run_hashes(each), _run_hashes(each.T))) for each in (own, shuffled))
        return np.setdiff1d(real, control), np.setdiff1d(control, real)

    def _in_sequence(self, values: np.ndarray) -> bool:
        if len(values) < 6 * _FEWEST_ROWS:
            return False
        hashes = np.unique(_run_hashes(values[None, :1_000_000]))
        real, control = (int(np.isin(hashes, each, assume_unique=True).sum()) for each in self._runs)
        return real > 2 * control + 4 * _FEWEST_ROWS


def without_rows(fitted: Any, finder: RowFinder, ask: Callable[[Any], np.ndarray]) -> Removal:
    """A copy of ``fitted`` without the rows that it can do without. ``ask`` gives a model's answers to test rows."""
    try:
        parts = list(parts_by_state(fitted))
    except Exception:  # Anything that an object's own __reduce__ raises. Such an object cannot be pickled at all.
        return Removal(fitted, (), ())
    holders = [(part, name) for part, name in parts if finder.may_have_rows(part) or finder.has_rows(part)]
    result = fitted
    replacements: dict[int, Any] = {}
    if holders:
        # A search tree also keeps the bounds of its nodes, which are values of single rows, so it goes as a whole.
        compiled = [(part, name) for part, name in parts if _is_compiled(part)]
        holders += [each for each in compiled if any(finder.has_rows(inner) for inner, _ in parts_by_state(each[0]))]
        result, replacements = _replaced(fitted, [part for part, _ in holders], ask)
    removed = [name for part, name in holders if id(part) in replacements and finder.has_rows(part)]
    # The owner's code goes into a pickle too, with the global variables that it uses.
    reached: dict[int, Any] = {}
    try:
        pickled(result, lambda part: reached.setdefault(id(part), part))
    except Exception:  # As above.
        reached = {id(part): part for part, _ in parts if id(part) not in replacements}
    remaining = [name for part, name in named(reached) if finder.has_rows(part)]
    return Removal(result, _best_names(removed), _best_names(remaining))


def _replaced(fitted: Any, holders: Sequence[Any], ask: Callable[[Any], np.ndarray]) -> tuple[Any, dict[int, Any]]:
    wanted = ask(fitted)

    def copy_that_answers(replacements: dict[int, Any]) -> Any:
        try:
            copy = copy_with(fitted, replacements)
            return copy if np.allclose(ask(copy), wanted, 1e-6, 1e-9) else None
        except Exception:  # A model that misses a part can fail in any way.
            return None

    # Arrays first keep their shape, since compiled code that does need one might read past the end of an empty one.
    blanks = {id(part): _blank(part) for part in holders}
    if copy_that_answers(blanks) is None:
        kept: dict[int, Any] = {}
        for key, blank in blanks.items():
            if copy_that_answers(kept | {key: blank}) is not None:
                kept[key] = blank
        blanks = kept
    empty = {key: blank[:0].copy() if isinstance(blank, np.ndarray) else blank for key, blank in blanks.items()}
    for replacements in (empty, blanks) if blanks else ():
        if (copy := copy_that_answers(replacements)) is not None:
            return copy, replacements
    return fitted, {}


def _is_compiled(part: Any) -> bool:
    """Whether it is an object of an extension module, whose parts cannot be replaced one by one."""
    home = type(part).__module__
    file = getattr(sys.modules.get(home), "__file__", None) or ""
    return file.endswith((".so", ".pyd")) and home.partition(".")[0] not in (
        "pandas",
        "numpy",
        *sys.stdlib_module_names,
    )


def _blank(part: Any) -> Any:
    if isinstance(part, np.ndarray):
        return np.zeros_like(part)
    if isinstance(part, pd.Series):
        return part.iloc[:0].copy()
    if isinstance(part, pd.DataFrame):
        return _invented_rows(part)
    if sparse.issparse(part):
        return type(part)(part.shape, dtype=part.dtype)
    return type(part)() if type(part) in (list, tuple, dict, set, str, bytes, bytearray) else None


def _invented_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """A few rows with the same columns and common levels, from which a formula can work out its terms again."""
    levels = []
    for _, cells in frame.items():
        values = cells.drop_duplicates().dropna().sort_values()
        common = len(values) <= min(_MOST_LEVELS, len(frame) // 20)
        levels.append(
            values if common and len(values) else pd.Series([1.0, 2.0] if cells.dtype.kind in "iuf" else [""])
        )
    size = max([2, *map(len, levels)])
    columns = [values.iloc[np.arange(size) % len(values)].reset_index(drop=True) for values in levels]
    return pd.concat(columns, axis=1).set_axis(frame.columns, axis=1)


class _Column(NamedTuple):
    values: np.ndarray
    """Its distinct values, sorted."""
    codes: np.ndarray

    @staticmethod
    def of(cells: np.ndarray) -> "_Column":
        return _Column(*np.unique(np.nan_to_num(cells), return_inverse=True))

    def find(self, cells: np.ndarray) -> np.ndarray:
        """Each cell's code, or -1. A copy in float32 still counts."""
        above = np.searchsorted(self.values, cells).clip(0, len(self.values) - 1)
        below = (above - 1).clip(0)
        nearest = np.where(np.abs(self.values[below] - cells) < np.abs(self.values[above] - cells), below, above)
        return np.where(np.isclose(self.values[nearest], cells, 2e-7, 1e-7), nearest, -1)


def _rows_match(matrix: np.ndarray, columns: Sequence[_Column]) -> bool:
    """Whether the matrix's rows are the table's more often than they are once its columns are shuffled."""
    matrix = np.nan_to_num(matrix[:_MOST_TESTED, :_WIDEST])
    if len(matrix) < _FEWEST_ROWS:
        return False
    found, own, taken = [], [], set()
    for cells in matrix.T:
        distinct = np.unique(cells)
        # Of the columns that have most of these values, the one with the fewest others.
        shares = [(column.find(distinct[:: 1 + len(distinct) // 100]) >= 0).mean() for column in columns]
        fitting = [at for at, share in enumerate(shares) if share >= 0.3 and len(distinct) > 1 and at not in taken]
        if fitting:
            taken.add(at := max(fitting, key=lambda at: (round(shares[at], 1), -len(columns[at].values))))
            found.append(columns[at].find(cells))
            own.append(columns[at].codes)
    if len(found) < 2:
        return False
    codes, known = np.column_stack(found), _hashes(np.column_stack(own))
    shuffled = np.random.default_rng(0).permuted(codes, axis=0)
    real, control = (len(np.intersect1d(_hashes(each), known)) for each in (codes, shuffled))
    return real >= max(control + 3 * np.sqrt(control), _FEWEST_ROWS) + (control > 0)


def _hashes(rows: np.ndarray) -> np.ndarray:
    factors = np.random.default_rng(0).integers(2**63, size=rows.shape[-1], dtype=np.uint64) * 2 + 1
    return np.asarray((rows.astype(np.uint64) * factors).sum(axis=-1))


def _run_hashes(matrix: np.ndarray) -> np.ndarray:
    if matrix.shape[1] < 3:
        return np.zeros(0, np.uint64)
    with np.errstate(over="ignore", invalid="ignore"):
        bits = matrix.astype(np.float32).view(np.uint32)
    return _hashes(np.lib.stride_tricks.sliding_window_view(bits, 3, axis=1)).ravel()


def _numbers_in(data: str | bytes | bytearray) -> Iterable[np.ndarray]:
    """Each way of reading a text or a buffer as numbers."""
    text = data if isinstance(data, str) else data.decode("latin-1")
    yield np.array(_NUMBER.findall(text[:2_000_000]), float)
    if not isinstance(data, str):
        for kind, size in (("<f8", 8), ("<f4", 4), ("<i8", 8)):
            for start in range(size):
                yield np.frombuffer(data, kind, min((len(data) - start) // size, 100_000), start)


def _length(part: Any) -> int:
    return int(
        part.shape[0]
        if getattr(part, "shape", ())
        else len(part)
        if hasattr(part, "__len__") and not hasattr(part, "shape")
        else 0
    )


def _as_matrix(part: Any) -> np.ndarray | None:
    """The numbers in an array, a frame, a tensor, or a collection of records, with one row for each entry."""
    if sparse.issparse(part):
        part = sparse.csr_array(part)[:_MOST_TESTED, :_WIDEST].toarray() if part.ndim == 2 else None
    elif type(part) in (list, tuple, set, frozenset, dict) and len(part) >= _FEWEST_ROWS:
        part = _as_records(part)
    elif hasattr(type(part), "detach") and hasattr(type(part), "numpy"):
        part = part.detach().cpu().float().numpy()
    if isinstance(part, np.ndarray) and part.ndim in (1, 2) and (part.dtype.hasobject or part.dtype.kind == "U"):
        part = pd.DataFrame(np.asarray(part)).iloc[:_MOST_TESTED]
    if isinstance(part, pd.Series | pd.DataFrame):
        return numbers_of(pd.DataFrame(part))
    if not isinstance(part, np.ndarray) or not part.size or not part.ndim or part.dtype.kind not in "biuf":
        return None
    return np.asarray(part, float).reshape(len(part), -1)


def _as_records(items: Any) -> Any:
    for entries in (list(items.values()), list(items)) if isinstance(items, dict) else (list(items),):
        kinds = {type(entry) for entry in entries}
        if not isinstance(items, dict) and all(issubclass(kind, int | float | np.number) for kind in kinds):
            return np.array(entries, float)
        if len(kinds) == 1 and isinstance(entries[0], list | tuple | dict | np.ndarray):
            rows = [list(each.values()) if isinstance(each, dict) else each for each in entries[:_MOST_TESTED]]
            if all(len(getattr(row, "shape", (0,))) == 1 for row in rows):
                return pd.DataFrame([[cell if np.isscalar(cell) else None for cell in row[:_WIDEST]] for row in rows])
    return None


def numbers_of(frame: pd.DataFrame) -> np.ndarray:
    """A frame as a matrix, with NaN for whatever is no number."""
    columns = [
        cells if cells.dtype.kind in "biuf" else pd.to_numeric(cells.astype(str), errors="coerce")
        for _, cells in frame.items()
    ]
    return np.array([cells.to_numpy(float, na_value=np.nan) for cells in columns]).T.reshape(len(frame), -1)


def _best_names(names: Sequence[str]) -> tuple[str, ...]:
    """Attributes' names first, since a frame's own arrays have none."""
    return tuple(sorted(dict.fromkeys(names), key=lambda name: name.startswith("a ")))
