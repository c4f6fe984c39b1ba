"""Excel workbooks. Formulas are never run: a cell counts as the value that was saved with it."""

import io
import warnings
from collections.abc import Collection, Iterator
from itertools import chain, islice
from typing import Any

from jaxcpi.errors import InputError
from jaxcpi.tables import limits
from jaxcpi.tables.cells import Cells
from jaxcpi.tables.delimited import columns_of
from jaxcpi.tables.frames import cell_text
from jaxcpi.tables.header import HEAD, find_start
from jaxcpi.tables.options import ReadOptions
from jaxcpi.tables.spelling import find_name, listing, quoted, suggestion
from jaxcpi.tables.trim import trim_rows

_LAST_ROW = 1_048_576


def read_workbook(data: bytes, options: ReadOptions, expected: Collection[str], notices: list[str]) -> Cells:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions, which hold no values.
        try:
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            return _read_sheet(_choose_sheet(book, options.sheet, notices), options, expected, notices)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise.
            raise InputError(f"This is not an .xlsx workbook, or it is damaged ({error}).") from None


def _choose_sheet(book: Any, wanted: str | None, notices: list[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None:
        if (name := find_name(wanted, list(sheets))) is None:
            raise InputError(f"There is no sheet {quoted(wanted)}. {suggestion(wanted, list(sheets), 'sheets')}")
        return sheets[name]
    sizes = {
        name: sum(sum(map(bool, row)) for row in islice(_rows(sheet, set()), HEAD))
        for name, sheet in sheets.items()
        if sheet.sheet_state == "visible"
    }
    largest = max(sizes, key=sizes.__getitem__)
    if rivals := [name for name, size in sizes.items() if name != largest and size > sizes[largest] / 5]:
        raise InputError(f"There are tables on the sheets {listing([largest, *rivals])}. Choose one with --sheet.")
    if sum(map(bool, sizes.values())) > 1:
        notices.append(f"Read the largest sheet, {quoted(largest)}. Choose another with --sheet.")
    return sheets[largest]


def _rows(sheet: Any, pointed: set[int]) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # Some programs declare a wrong size.
    for values in islice(sheet.iter_rows(values_only=True), _LAST_ROW):
        row = ["" if value is None else cell_text(value) or "" for value in values]
        while row and not row[-1]:
            row.pop()
        limits.check_shape(0, len(row))
        pointed.update(place for place, value in enumerate(values) if isinstance(value, float) and value % 1)
        yield row


def _read_sheet(sheet: Any, options: ReadOptions, expected: Collection[str], notices: list[str]) -> Cells:
    pointed: set[int] = set()
    rows = islice(_rows(sheet, pointed), options.skip_rows or 0, None)
    head = list(islice(filter(None, rows), HEAD))
    width = max(map(len, head), default=0)
    start = find_start([row + [""] * (width - len(row)) for row in head], options, expected, notices)

    def padded() -> Iterator[list[str]]:
        for row in chain(head[start.first :], rows):
            if len(row) > width:
                raise InputError(
                    f"The cell {quoted(row[-1])} lies to the right of the table. Remove it, or name its column."
                )
            yield row + [""] * (width - len(row))

    columns = trim_rows(start.names, columns_of(padded(), width), notices)
    return Cells(start.names or [""] * width, columns, {"format": "Excel", "sheet": sheet.title}, pointed=pointed)
