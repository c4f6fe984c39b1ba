"""``jaxcpi inspect``."""

import argparse
import json
from collections.abc import Iterator
from typing import Any

from jaxcpi.cli.display import remark, show
from jaxcpi.cli.flags import _Within, within_of
from jaxcpi.cli.reading import add_reading_arguments, read_options
from jaxcpi.report.text import printable

HELP = "Show how a file is read: its rows, its columns and their kinds."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", metavar="DATA", help="a CSV, TSV, JSON Lines, Parquet or Excel file")
    parser.add_argument("--label", metavar="COL", help="also count the classes of this column")
    parser.add_argument("--secret", metavar="S", action="append", help="also give this group's rate, as in age>50")
    parser.add_argument("--within", metavar="S", action=_Within, help="the group of the --secret before it")
    parser.add_argument(
        "--between",
        metavar=("LOW", "HIGH"),
        nargs=2,
        action="append",
        help="also show how many rows of each side this band keeps; once, or once for each secret",
    )
    parser.add_argument("--id", metavar="COL", help="rows with the same value are one customer, and stay together")
    parser.add_argument("--weight", metavar="COL", help="the column of row weights")
    parser.add_argument("--json", action="store_true", help="print the result as JSON, and the notices to stderr")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from jaxcpi.study.inspect import inspect

    selecting = {"between": args.between, "within": within_of(args), "id": args.id, "weight": args.weight}
    result = inspect(args.data, label=args.label, secret=args.secret, **selecting, reading=read_options(args))
    source = result.pop("source")
    if args.json:
        for notice in source["notices"]:
            remark(notice)
        show(json.dumps(result, indent=2))
    else:
        show("\n".join(printable(line) for line in _lines(result, source)))
    return 0


def _lines(result: dict[str, Any], source: dict[str, Any]) -> Iterator[str]:
    layout = ", ".join(value if key == "format" else f"{key} {value!r}" for key, value in source["layout"].items())
    yield f"{result['rows']:,} rows and {len(result['columns']):,} columns ({layout})."
    yield ""
    width = min(40, max(6, *(len(printable(column["name"])) for column in result["columns"])))
    yield f"{'Column':<{width}}  Kind       Missing  Values"
    for column in result["columns"]:
        values = _values(column, source["frequent"].get(column["name"], []))
        yield f"{printable(column['name']):<{width}}  {column['kind']:<8} {column['missing']:>9,}  {values}"
    closing = []
    if (label := result.get("label")) and not label["classes"]:
        closing.append(f"Label {label['name']}: a quantity, so the task is a regression.")
    elif label:
        classes = ", ".join(f"{name} ({rows:,})" for name, rows in zip(source["classes"], label["rows"], strict=True))
        closing.append(f"Label {label['name']}: {classes}.")
    for text, secret in zip(source.get("secrets", ()), result.get("secrets", ()), strict=True):
        value = secret["rate"] or 0
        figure = f"a mean of {value:,.6g}" if text == f"mean({secret['column']})" else f"a rate of {value:.2%}"
        closing.append(f"Secret {text}: {secret['rows']:,} rows, {figure}.")
    if "selection" in result:
        closing += _selection_lines(result["selection"])
    if closing or source["notices"]:
        yield from ("", *closing, *source["notices"])


def _selection_lines(selection: dict[str, Any]) -> Iterator[str]:
    yield f"Equalize keeps {selection['kept']:,} of {selection['rows']:,} rows."
    for secret in selection["secrets"]:
        yield f"With {secret['figure']} from {secret['band']}:"
        for side in secret["sides"]:
            warning = "" if side["kept"] else " The model would learn nothing about these rows."
            yield f"  {side['side']}: {side['kept']:,} of {side['rows']:,} rows.{warning}"


def _values(column: dict[str, Any], frequent: list[str]) -> str:
    if column["kind"] == "ignored":
        return f"left out as {column['reason']}"
    if column["kind"] == "category":
        shown = [value if len(value) <= 24 else value[:21] + "..." for value in frequent]
        if column["distinct"] > len(shown):
            shown.append("...")
        return f"{column['distinct']:,}: " + ", ".join(shown)
    if column["min"] is None:
        return "none"
    if column["kind"] == "date":
        return " to ".join(column[end].removesuffix("T00:00:00") for end in ("min", "max"))
    return f"{column['min']:.10g} to {column['max']:.10g}, mean {column['mean']:.6g}"
