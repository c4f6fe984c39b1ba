"""The two checks of a cleaned file: it predicts as the original does, and the removed figures are gone.

A format takes part with a module ``verify.py`` in its folder, which has:

- ``LIBRARIES``: the modules that its predictions need.
- ``TOLERANCE``: how far an output may move, as a share of the largest output, or of 1 if that is larger.
- ``made_up_rows(path)``: inputs that take the model down many of its paths.
- ``predict(path, rows)``: a list of output arrays, from the format's own library.
- ``stored_numbers(path)``: pairs of a part's name in words and the numbers in it.

Without that module, the output says that predictions were not compared, and only numbers in plain text are searched.
"""

import math
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.formats.limited import call_limited
from jaxcpi.formats.scanning.matching import FLOAT32_ROUNDING, UNLIKELY, forms_of_rate, is_round, neighbors
from jaxcpi.formats.statement import DEVIATION, LABEL_FIGURES, LABEL_MEAN, MEAN, ROWS, SHARE, Statement

MADE_UP_ROWS = 512
Numbers = Iterable[tuple[str, Any]]
_NUMBER = re.compile(r"(?<![\w.])-?\d+(?:\.\d+)?(?:[eE][-+]?\d+)?")
_OUT_OF_MEMORY = re.compile("bad_alloc|bad allocation|Failed to allocate memory|out of memory", re.IGNORECASE)
_MOST_FIGURES = 500
_NEIGHBORHOOD = 0.1


class PredictionComparison(NamedTuple):
    outcome: str
    """``same``, ``different``, or ``not run`` if not even the original gives predictions."""
    reason: str = ""


class Remnant(NamedTuple):
    """A number of the cleaned file from which a removed figure follows."""

    statement: Statement
    place: str
    value: float


def compare_predictions(kind: str, original: Path, cleaned: Path) -> PredictionComparison:
    """Run both files on the same made-up rows, in a child process.

    Raises:
        Aborted: If that takes too much time or memory, or crashes.
    """
    if (verifier := _verifier(kind)) is None:
        return PredictionComparison("not run", "jaxcpi cannot run this format")
    arguments = [kind, os.path.abspath(original), os.path.abspath(cleaned)]
    size = max(original.stat().st_size, cleaned.stat().st_size)
    return PredictionComparison(
        *call_limited(__name__, "_compare", arguments, [verifier.__name__, *verifier.LIBRARIES], size)
    )


def _verifier(kind: str) -> ModuleType | None:
    folder = f"jaxcpi.formats.{kind}"
    spec = find_spec(folder)
    has_one = spec is not None and spec.submodule_search_locations and find_spec(f"{folder}.verify")
    return import_module(f"{folder}.verify") if has_one else None


def _compare(kind: str, original: str, cleaned: str) -> PredictionComparison:
    verifier: Any = _verifier(kind)
    try:
        rows = verifier.made_up_rows(Path(original))
        before = verifier.predict(Path(original), rows)
    except ModuleNotFoundError as error:
        return PredictionComparison("not run", f"{error.name} is not installed")
    except Exception as error:  # The libraries' errors share no other base.
        return PredictionComparison("not run", f"the original does not run here on made-up rows ({_cause(error)})")
    try:
        after = verifier.predict(Path(cleaned), rows)
    except Exception as error:
        return PredictionComparison("different", f"it does not run ({_cause(error)})")
    if [np.shape(each) for each in before] != [np.shape(each) for each in after]:
        return PredictionComparison("different", "its outputs have other shapes")
    for old, new in zip(map(np.asarray, before), map(np.asarray, after), strict=True):
        if old.dtype.kind == "f":
            allowed = verifier.TOLERANCE * abs(old[np.isfinite(old)]).max(initial=1)
            if not (close := np.isclose(new, old, rtol=0, atol=allowed, equal_nan=True)).all():
                return PredictionComparison(
                    "different", f"it gives {new[~close][0]:.7g} in place of {old[~close][0]:.7g}"
                )
        elif not np.array_equal(old, new):
            return PredictionComparison("different", "it gives other labels")
    return PredictionComparison("same")


def _cause(error: Exception) -> str:
    if isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error)):
        raise MemoryError from error
    return (str(error).strip() or type(error).__name__).splitlines()[0][:160].rstrip(".")


def numbers_in_text(text: str) -> np.ndarray:
    return np.array(_NUMBER.findall(text), float)


def find_remnants(kind: str, cleaned: Path, removed: Sequence[Statement]) -> list[Remnant]:
    """Search the file's numbers for each exact figure of all rows that a scan of it no longer finds."""
    wanted = [each for each in removed if each.certainty == "exact" and each.within is None][:_MOST_FIGURES]
    targets = [(each, form) for each in wanted for form in _forms(each)]
    if not targets:
        return []
    verifier = _verifier(kind)
    parts = (
        [("its text", numbers_in_text(cleaned.read_bytes().decode("latin-1")))]
        if verifier is None
        else verifier.stored_numbers(cleaned)
    )
    arrays = [(place, np.unique(np.asarray(values, float))) for place, values in parts]
    found: dict[Statement, Remnant] = {}
    for statement, (target, error) in targets:
        # Columns are many, so some of their figures are likely to meet a number by chance.
        tries = len(arrays) * (len(targets) if statement.figure in (SHARE, MEAN, DEVIATION) else 1)
        reach = _NEIGHBORHOOD * abs(target)
        for place, values in arrays:
            start, stop = np.searchsorted(values, [target - error, np.nextafter(target + error, np.inf)])
            if start < stop:
                near = neighbors(values, target, reach)
                for value in near.values[(near.gaps <= error) & (near.by_chance(error, tries) < UNLIKELY)][:1]:
                    found.setdefault(statement, Remnant(statement, place, float(value)))
    return list(found.values())


def _forms(told: Statement) -> Iterator[tuple[float, float]]:
    """The numbers that would give the figure away, each with how far rounding may have moved it."""
    if told.low is None or told.high is None:
        return

    def forms(value: float) -> list[float]:
        if told.is_share and 0 < value < 1:
            return [form for rate in (value, 1 - value) for _, form in forms_of_rate(rate)]
        return [value, math.log(value)] if told.figure == LABEL_MEAN and value > 0 else [value]

    middle = (told.low + told.high) / 2
    if told.figure == ROWS:
        if middle % 10 and middle > 300:  # Smaller or rounder numbers are everywhere, as indices and settings.
            yield middle, 1e-9 * middle
    elif told.figure in (*LABEL_FIGURES, SHARE, MEAN, DEVIATION):
        for low, value, high in zip(forms(told.low), forms(middle), forms(told.high), strict=False):
            if value and math.isfinite(value) and not is_round(value, 2):
                yield value, abs(high - low) / 2 + 2 * FLOAT32_ROUNDING * abs(value)
