"""Finding where a table starts below any titles and notes, and whether it has a header row."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import NamedTuple

from jaxcpi.errors import InputError
from jaxcpi.tables.limits import check_shape
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.spelling import NO_QUANTITY, fold, is_missing, quoted, truth

HEAD = 150
"""How many rows at the top of the file are examined."""

_MOST_TITLES = 60
_SAMPLED_COLUMNS = 100
_FIGURE = re.compile(
    r"[-+−(]?[$€£¥]? ?[-+−]?[.,]?\d[\d.,'’ :/t+-]*(e[-+]?\d+|z|[ap]m)? ?([%$€£)]|kg|cm|km|eur|usd)?"
    r"|(\d{1,2}[-/ ])?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[-/ ]\d[\d,: /apm-]*"
)
_RULE = re.compile(r"[-=:+ ]{3,}|")
_UNIT = re.compile(r"|-|[\[(].*[\])]|text|string")


class Start(NamedTuple):
    names: list[str] | None
    """The header's cells, or None if there is no header."""
    first: int
    """The index of the first row of data."""
    width: int


class _HeaderEvidence(NamedTuple):
    words: int
    """How many cells hold text, although their column holds numbers or dates."""
    figures: int
    novel: int
    """How many cells hold a value that never recurs in their categorical column."""
    known: int


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    """The most common row length. Later rows weigh slightly more, because the first ones may be titles."""
    weights: Counter[int] = Counter()
    for index, row in enumerate(rows):
        if any(cell.strip() for cell in row) and not (row[0].startswith("#") and len(row) <= 2):
            weights[len(row)] += 1000 + index
    return max(weights, key=weights.__getitem__, default=0)


def find_start(
    head: Sequence[Sequence[str]], options: ReadOptions, expected: Collection[str], notices: list[str]
) -> Start:
    """Find the header and the first row of data. A row with names from ``expected`` is the header."""
    width = usual_width(head)
    check_shape(0, width)
    rows = {index: keys for index, row in enumerate(head) if any(keys := [fold(cell) for cell in row])}
    if not (width and rows):
        raise InputError("The file is empty.")
    # With --skip-rows, the user has said where the table starts.
    top = _skip_titles(rows, width) if options.skip_rows is None else min(rows)
    body = _DataRows([row for index, row in rows.items() if index > top and row != rows[top]], width)
    has_header = options.header
    if has_header is None:
        has_header = body.is_header(rows[top]) or _names_some(rows[top], (*expected, *(options.columns or ())))
    above = [index for index in rows if index < top]
    if above and not body.is_header(rows[top]) and options.header is not False:
        last = rows[above[-1]]
        if len(last) != width and all(last) and len(last) >= width / 2 and not last[0].startswith(("#", "|", "`")):
            top, has_header = above.pop(), True
    if above:
        title = next(cell for cell in head[above[0]] if cell.strip())
        notices.append(f"Skipped {len(above)} row(s) above the table, starting with {quoted(title)}.")
    if not has_header:
        if options.columns is None:
            notices.append(
                f"There is no header, so the columns are named column1 to column{width}. "
                "Name them with --columns, or use --header if the first row does."
            )
        return Start(None, top, width)
    names = _names_at_width(
        list(head[top]), [row for index, row in rows.items() if index > top and len(row) == width], width
    )
    following = next((index for index in rows if index > top), None)
    if following is not None and body.is_units(rows[following]):
        notices.append("Skipped a row of units or dashes below the header.")
        return Start(names, following + 1, len(names))
    return Start(names, top + 1, len(names))


def _names_some(row: list[str], names: Collection[str]) -> bool:
    return bool(names) and len(set(row) & {fold(name) for name in names}) > min(len(row), len(set(names))) / 2


def _skip_titles(rows: dict[int, list[str]], width: int) -> int:
    """The index of the header, or of the first row of data if there is no header."""
    fitting = [index for index, row in rows.items() if len(row) >= width and not any(row[width:])]
    if not fitting:
        return min(rows)
    filled = {index: sum(map(bool, rows[index])) for index in fitting}
    most = max(filled.values())
    for place, index in enumerate(fitting[:_MOST_TITLES]):
        sparse = filled[index] <= most / 2
        if sparse and place + 1 < len(fitting):
            continue
        body = _DataRows([rows[later] for later in fitting[place + 1 :] if rows[later] != rows[index]], width)
        if not body.is_header(rows[index]):
            # Without a header, a mostly empty row is data, unless its only cell is a word in a numeric column.
            return next((i for i in fitting[:place] if filled[i] > 1 or not body.votes(rows[i]).words), index)
        if place + 2 < len(fitting):
            below = rows[fitting[place + 1]]
            votes = body.votes(below)
            if (
                len(set(below) - {""}) > len(set(rows[index]) - {""})
                and votes.words
                and not votes.figures + votes.known
            ):
                continue  # This row names groups of columns, and the next one the columns.
        return index
    return fitting[0]


def _names_at_width(names: list[str], rows: list[list[str]], width: int) -> list[str]:
    """The header's names, adjusted to the number of fields in the data rows."""
    if len(names) >= width:
        while len(names) > width and not names[-1].strip():
            names.pop()
        return names
    if not any(any(row[len(names) :]) for row in rows):
        return names + [""] * (width - len(names))
    firsts = [row[0] for row in rows]
    if len(names) == width - 1 > 1 and firsts == [str(number + 1) for number in range(len(rows))]:
        return ["", *names]  # R writes its row numbers without a name.
    raise InputError(
        f"The header has {len(names)} name(s), but most rows have {width} values. A value that holds the separator "
        "must be in quotes. If the separator or the header was mistaken, use --separator or --skip-rows."
    )


class _DataRows:
    """A summary of the rows below a candidate header, with which that row is compared."""

    def __init__(self, rows: list[list[str]], width: int) -> None:
        rows = [row for row in rows if len(row) >= width]
        self.counts: dict[int, Counter[str]] = {}
        self.figures: set[int] = set()
        # Always sample the last column. It is often the label, and may be the only one that reveals a header.
        for place in sorted({*range(min(width, _SAMPLED_COLUMNS)), width - 1}):
            counts = Counter(row[place] for row in rows)
            counts = Counter({key: count for key, count in counts.items() if not is_missing(key)})
            self.counts[place] = counts
            if sum(count for key, count in counts.items() if _is_number_or_date(key)) > 0.6 * counts.total():
                self.figures.add(place)

    def votes(self, row: list[str]) -> _HeaderEvidence:
        words = figures = novel = known = 0
        for place, counts in self.counts.items():
            key = row[place] if place < len(row) else ""
            if is_missing(key):
                continue
            if _is_number_or_date(key):
                figures += place in self.figures or not counts
            elif place in self.figures:
                words += 1
            elif counts[key] > 1 or (counts[key] and len(counts) < 10) or (len(key) > 1 and truth(key) is not None):
                known += 1
            else:
                novel += len(counts) <= counts.total() / 2
        return _HeaderEvidence(words, figures, novel, known)

    def is_header(self, row: list[str]) -> bool:
        words, figures, novel, known = self.votes(row)
        if not figures:
            return known <= words + novel
        if words:
            return words + novel > known
        # Names such as 0, 1, 2 or 2023, 2024 or 400, 410, 420.
        counted = [int(key) for key in row if re.fullmatch("[0-9]{1,4}", key)]
        steps = {b - a for a, b in pairwise(counted)}
        in_step = len(counted) >= figures and (
            steps == {1} or (len(counted) > 2 and len(steps) == 1 and min(steps) > 0)
        )
        return in_step and not known and (novel > 0 or counted[:3] == [0, 1, 2] or counted[0] > 1900)

    def is_units(self, row: list[str]) -> bool:
        if all(map(_RULE.fullmatch, row)):
            return True
        cells = {place: row[place] for place in self.counts if place < len(row)}
        units = [key for place, key in cells.items() if place in self.figures]
        return (
            all(_UNIT.fullmatch(key) for place, key in cells.items() if place not in self.figures)
            and not any(_is_number_or_date(key) for key in units)
            and any(key == "-" or not (is_missing(key) or key in NO_QUANTITY) for key in units)
        )


def _is_number_or_date(key: str) -> bool:
    return len(key) < 50 and _FIGURE.fullmatch(key) is not None
