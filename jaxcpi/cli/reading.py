"""The flags that say how to read a file, shared by every command that takes one."""

import argparse

from jaxcpi.errors import InputError
from jaxcpi.tables.options import DATE_ORDERS, KINDS, ReadOptions

_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "pipe": "|"}


def add_reading_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (needed only where the file is ambiguous)").add_argument
    add("--encoding", metavar="NAME", help="text encoding, such as utf-8 or cp1252")
    add("--separator", metavar="CHAR", help="the character between values, or tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--date-order", choices=DATE_ORDERS, help="how to read a date such as 01/02/03")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a row names the columns")
    add("--skip-rows", type=int, metavar="N", help="lines before the table")
    add("--columns", metavar="A,B,C", help="names for the columns")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--kind", action="append", metavar="COL=KIND", help=f"read a column as one of {', '.join(KINDS)}; may repeat")
    add("--missing", action="append", metavar="TEXT", help="another spelling of a missing value; may repeat")
    add("--not-missing", action="append", metavar="TEXT", help="a spelling such as NA that is a real value; may repeat")


def read_options(args: argparse.Namespace) -> ReadOptions:
    kinds = {}
    for text in args.kind or ():
        name, equals, kind = text.rpartition("=")
        if not equals:
            raise InputError(f"--kind takes COL=KIND, such as zip=category, and not {text!r}.")
        kinds[name] = kind.strip().lower()
    return ReadOptions(
        encoding=args.encoding,
        separator=_SEPARATORS.get(args.separator, args.separator),
        decimal=args.decimal,
        date_order=args.date_order,
        header=args.header,
        skip_rows=args.skip_rows,
        columns=None if args.columns is None else tuple(name.strip() for name in args.columns.split(",")),
        sheet=args.sheet,
        kinds=kinds,
        missing=tuple(args.missing or ()),
        not_missing=tuple(args.not_missing or ()),
    )
