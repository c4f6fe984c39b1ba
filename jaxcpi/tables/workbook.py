"""Excel and OpenDocument workbooks. Formulas are never run: a cell counts as the value that was saved with it."""

import io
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
from jaxcpi.tables.unpack import OPEN_DOCUMENT


def read_workbook(data: bytes, options: ReadOptions, expected: Collection[str], notices: list[str]) -> Cells:
    import python_calamine as calamine

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheet = _choose_sheet(book, options.sheet, notices)
        cells = _read_sheet(sheet, options, expected, notices)
    except calamine.PasswordError:
        raise InputError("The workbook has a password. Save it without one.") from None
    except calamine.CalamineError as error:
        if "limit exceeded" in str(error):
            raise InputError(
                "A sheet spans more than the limit of 100 million cells. Remove stray cells that lie far from the "
                "table, or save it as .csv."
            ) from None
        raise InputError(f"This is not a workbook, or it is damaged ({quoted(str(error))}).") from None
    if OPEN_DOCUMENT in data[:100]:
        cells.layout["format"] = "OpenDocument"
    return cells


def _choose_sheet(book: Any, wanted: str | None, notices: list[str]) -> Any:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    sheets = {about.name: about for about in book.sheets_metadata if about.typ == SheetTypeEnum.WorkSheet}
    if wanted is not None:
        if (name := find_name(wanted, list(sheets))) is None:
            raise InputError(f"There is no sheet {quoted(wanted)}. {suggestion(wanted, list(sheets), 'sheets')}")
        return book.get_sheet_by_name(name)
    sizes: dict[str, int] = {}
    largest = None
    for name in [name for name, about in sheets.items() if about.visible == SheetVisibleEnum.Visible]:
        sheet = book.get_sheet_by_name(name)
        sizes[name] = sum(sum(map(bool, row)) for row in islice(_rows(sheet, set()), HEAD))
        if largest is None or sizes[name] > sizes[largest.name]:
            largest = sheet
    if largest is None:
        raise InputError("The workbook shows no sheet. Choose a hidden one with --sheet.")
    if rivals := [name for name, size in sizes.items() if name != largest.name and size > sizes[largest.name] / 5]:
        raise InputError(f"There are tables on the sheets {listing([largest.name, *rivals])}. Choose one with --sheet.")
    if sum(map(bool, sizes.values())) > 1:
        notices.append(f"Read the largest sheet, {quoted(largest.name)}. Choose another with --sheet.")
    return largest


def _rows(sheet: Any, pointed: set[int]) -> Iterator[list[str]]:
    # Calamine omits empty columns on the left. Restore them, because unnamed columns are identified by position.
    margin = sheet.start[1] if sheet.start else 0
    for values in sheet.iter_rows():
        row = [""] * margin + [value if value == "" else _text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        limits.check_shape(0, len(row))
        pointed.update(place for place, value in enumerate(values, margin) if isinstance(value, float) and value % 1)
        yield row


def _text(value: Any) -> str:
    # A spreadsheet keeps 15 digits of a quantity, so more of them are a code that a program wrote.
    if isinstance(value, float) and 1e16 <= value < 1e21 and float(f"{value:.15g}") != value:
        return str(int(value))
    return cell_text(value) or ""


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
    return Cells(start.names or [""] * width, columns, {"format": "Excel", "sheet": sheet.name}, pointed=pointed)
