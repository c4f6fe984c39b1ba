"""Options that tell the reader what it cannot infer from a file."""

import codecs
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from jaxcpi.errors import InputError

KINDS = ("number", "category", "date", "ignored")
DATE_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a table. Whatever is left unset is worked out from the file.

    Attributes:
        encoding: The text encoding, such as ``"cp1252"``.
        separator: The one character between values.
        decimal: ``"."`` or ``","``.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``, for dates such as 01/02/03.
        header: Whether a row names the columns.
        skip_rows: How many lines come before the table.
        columns: Names for the columns, in place of the header's or for a file without one.
        sheet: The name of a workbook's sheet.
        kinds: From a column's name to ``"number"``, ``"category"``, ``"date"`` or ``"ignored"``.
        missing: More spellings of a missing value, such as ``"-999"``.
        not_missing: Spellings that are real values here, such as ``"NA"`` for Namibia.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header: bool | None = None
    skip_rows: int | None = None
    columns: Sequence[str] | None = None
    sheet: str | None = None
    kinds: Mapping[str, str] = field(default_factory=dict)
    missing: Sequence[str] = ()
    not_missing: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "a".encode(self.encoding)  # Codecs such as zlib exist, but do not give text.
            except (LookupError, ValueError):
                raise InputError(f"Unknown encoding {self.encoding!r}. Try utf-8, cp1252 or utf-16.") from None
        if self.separator is not None and (
            len(self.separator) != 1 or not self.separator.isascii() or self.separator in '"\r\n\0'
        ):
            raise InputError(f"The separator must be one ASCII character such as , or ; and not {self.separator!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"The decimal mark must be . or , and not {self.decimal!r}.")
        if self.date_order not in (None, *DATE_ORDERS):
            raise InputError(f"The date order must be dmy, mdy or ymd, and not {self.date_order!r}.")
        if self.skip_rows is not None and self.skip_rows < 0:
            raise InputError("The number of rows to skip cannot be negative.")
        for name in ("columns", "missing", "not_missing"):
            if isinstance(getattr(self, name), str):
                raise InputError(f"{name} must be a list of strings, not one string.")
        for name, kind in self.kinds.items():
            if kind not in KINDS:
                raise InputError(f"Column {name!r} cannot be of kind {kind!r}. The kinds are {', '.join(KINDS)}.")


class FirstReading(ReadOptions):
    """The reading rules of checkpoint format 1, so that a resumed job gets the inputs that it began with.

    Under these rules, month names are English only, and a column of personal data is kept with a warning.
    """
