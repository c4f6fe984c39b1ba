"""``jaxcpi survey``."""

import argparse

from jaxcpi.api.runtime import keep_compiled
from jaxcpi.cli.display import progress_display, remark, show_result
from jaxcpi.cli.reading import add_reading_arguments, read_options

HELP = "Rank every figure of a table by how much a linear model's weights leak of it, in seconds."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", metavar="DATA", help="a CSV, TSV, JSON Lines, Parquet or Excel file")
    add("--label", metavar="COL", required=True, help="the column that the model predicts")
    add("--secret", metavar="S", action="append", help="only this figure, such as 'age>50' or 'mean(age)'; may repeat")
    add(
        "--between",
        metavar=("LOW", "HIGH"),
        nargs=2,
        action="append",
        help="the band that everyone may know the secret to lie in, as in 30%% 70%%; once, or once for each secret",
    )
    add("--rows", type=_rows, metavar="N", help="the model's training rows (default: all of the table's)")
    add("--drop", metavar="COL", action="append", help="a column that is not an input; may repeat")
    add("--task", choices=("classification", "regression"), help="default: regression for a label of many numbers")
    add("--out", metavar="DIR", help="a folder for survey.json and survey.html")
    add("--json", action="store_true", help="print the result as JSON, and nothing else")
    add_reading_arguments(parser)


def _rows(text: str) -> int | str:
    return int(text) if text.strip().isdecimal() else text.strip().lower()


def run(args: argparse.Namespace) -> int:
    keep_compiled()
    from jaxcpi.api.survey import survey

    options = {name: getattr(args, name) for name in ("label", "secret", "between", "rows", "drop", "task", "out")}
    with progress_display() as progress:
        result = survey(args.data, **options, reading=read_options(args), progress=progress)
    show_result(result, args.json)
    if args.out:
        remark(f"The survey is in {args.out}. Keep it private.")
    return 0
