"""What is the same in every model of an audit, and so hidden from all its attacks, yet tells about the table."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxcpi.data.dataset import Dataset
from jaxcpi.data.derived import derived_columns, derived_sentence
from jaxcpi.data.encoder import Scaled
from jaxcpi.formats.objects.place import Place
from jaxcpi.formats.release import Release
from jaxcpi.formats.scanning.matching import UNLIKELY, forms_of_rate, is_round, neighbors
from jaxcpi.trainers.trainer import ReleaseInfo

_MOST_CATEGORIES = 64


class ProofViolation(NamedTuple):
    """One way in which the whole table reaches every model. It voids a proof."""

    sentence: str
    secrets: tuple[int, ...] = ()
    """Those that it gives away outright."""


class TableFigure(NamedTuple):
    words: str
    value: float
    secret: int | None = None
    of_groups: bool = False
    """Whether it is a secret's or the label's. These few are also looked for in rounded form."""


def find_violations(dataset: Dataset, release_info: ReleaseInfo) -> tuple[ProofViolation, ...]:
    found = []
    if dataset.table is not None and dataset.rows is not None:
        derived = derived_columns(dataset.table, dataset.columns, dataset.rows, dataset.y if dataset.classes else None)
        exact = [each.column for each in derived if each.two_valued]
        secrets = tuple(secret for secret, group in enumerate(dataset.groups) if group.column in exact)
        found += [ProofViolation(derived_sentence(derived), secrets)] if derived else []
    found += map(ProofViolation, release_info.violations)
    return (*found, *_matches(release_info.constants, dataset, None))


def last_check(release: Release, dataset: Dataset, index: np.ndarray) -> tuple[ProofViolation, ...]:
    """Look for the whole table's own figures in the model that was trained on the rows at ``index``."""
    numbers = dict(release.numbers)
    for part in release.encoder.parts if release.encoder else ():
        for name in ("mean", "scale") if isinstance(part, Scaled) else ():
            numbers[Place("encoder", "Encoder", name, part.name)] = getattr(part, name)
    if release.target is not None:
        numbers |= {Place("target", "Encoder", name, release.label): n for name, n in release.target.items()}
    # A tree's shares are fractions of a few rows, and one of so many may equal any other fraction.
    return tuple(_matches({at: n for at, n in numbers.items() if ".trees[" not in at.path}, dataset, index))


def _matches(numbers: Mapping[Place, float], dataset: Dataset, index: np.ndarray | None) -> Iterator[ProofViolation]:
    """Numbers that were fitted on the rows at ``index`` must match exactly, and constants to their last digit."""
    numbers = {at: value for at, value in numbers.items() if np.isfinite(value) and float(f"{value:.2g}") != value}
    if not numbers:
        return
    places, values = list(numbers), np.array(list(numbers.values()))
    own = {} if index is None else {each.words: each.value for each in _figures(dataset, index)}
    written = np.array([_half_digit(value) for value in values]) if index is None else 1e-11 * np.abs(values)
    # Sums in float32 are off by more than their last digit.
    allowed = np.maximum(written, 1e-5 * np.abs(values) * (written > 0)) if index is None else written
    figures, best = list(_figures(dataset, np.arange(len(dataset.y)))), None
    for figure in figures:
        size = abs(figure.value)
        if (
            not 0 < size < np.inf
            or _is_common(figure.value)
            or np.isclose(own.get(figure.words, 0), figure.value, 1e-9, 0)
        ):
            continue
        near = neighbors(values, figure.value, size)
        resolution = 0.5 if figure.value % 1 == 0 else 1e-11 * size  # A list of row numbers holds any count.
        # The few figures of the secrets and the label are likely targets, so they count as a single search.
        chance = near.by_chance(np.maximum(written[near.indices], resolution), 1 if figure.of_groups else len(figures))
        real = near.indices[(near.gaps <= allowed[near.indices]) & (chance < UNLIKELY)]
        if len(real) and (best is None or (best[1].secret is None and figure.secret is not None)):
            best = places[real.min()], figure
    if best is not None:
        words = best[0].words
        yield ProofViolation(
            f"{words[0].upper()}{words[1:]} is {best[1].words} in the whole table, whatever rows the model is given. "
            "Work it out from the model's own rows, or take it out.",
            () if best[1].secret is None else (best[1].secret,),
        )


def _half_digit(value: float) -> float:
    """How far rounding may have moved a number. A whole one is taken to be a count."""
    if value % 1 == 0:
        return 0.0
    digits = next((digits for digits in range(3, 7) if float(f"{value:.{digits}g}") == value), None)
    return 2e-7 * abs(value) if digits is None else 0.5 * 10.0 ** (np.floor(np.log10(abs(value))) + 1 - digits)


def _is_common(value: float) -> bool:
    """Whether models often hold this number anyway, as a setting or a size."""
    if value % 1 == 0:
        return abs(value) < 300 or value % 10 == 0 or bin(int(value)).count("1") == 1
    return is_round(value, 2, rounding=1e-9)


def _figures(dataset: Dataset, rows: np.ndarray) -> Iterator[TableFigure]:
    for secret, group in enumerate(dataset.groups):
        cells = group.cells[rows]
        cells = cells[~np.isnan(cells)]
        yield TableFigure(
            group.figure.replace("rows with ", "", 1), group.measure(rows) if len(cells) else 0, secret, True
        )
        if np.isin(cells, (0, 1)).all() and len(cells):
            yield from _of_group(group.text, cells == 1, secret)
    if dataset.target is not None:
        yield TableFigure(f"the mean of {dataset.label}", dataset.target.values[rows].mean(), None, True)
        yield TableFigure(f"the standard deviation of {dataset.label}", dataset.target.values[rows].std())
    for label, name in enumerate(dataset.classes):
        yield from _of_group(f"{dataset.label}={name}", dataset.y[rows] == label, None)
    if dataset.table is None or dataset.rows is None:
        return
    for name in dataset.columns:
        cells = dataset.table.frame[name].iloc[dataset.rows[rows]]
        if dataset.table.kinds[name] == "category":
            for text, share in cells.value_counts(normalize=True).head(_MOST_CATEGORIES).items():
                yield TableFigure(f"the share of {name}={text}", share)
        elif dataset.table.kinds[name] == "number":
            yield TableFigure(f"the mean of {name}", cells.mean())
            for words, lost in (("standard deviation", 0), ("sample standard deviation", 1)):
                yield TableFigure(f"the {words} of {name}", cells.std(ddof=lost))
            yield TableFigure(f"the variance of {name}", cells.var(ddof=0))


def _of_group(text: str, inside: np.ndarray, secret: int | None) -> Iterator[TableFigure]:
    for name, mask in ((text, inside), (f"not {text}", ~inside)):
        if 0 < (rate := float(mask.mean())) < 1:
            forms = dict(forms_of_rate(rate), count=float(mask.sum()))
            yield from (TableFigure(f"the {form} of {name}", value, secret, True) for form, value in forms.items())
