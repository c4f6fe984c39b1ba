"""``jaxcpi extract``."""

import argparse

from jaxcpi.api.runtime import speed_up
from jaxcpi.cli.display import progress_display, remark, show
from jaxcpi.cli.reading import add_reading_arguments, read_options
from jaxcpi.report.text import printable

HELP = "Find out how cheaply a model can be copied from the labels that it returns."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="the share folder of `protect`, or an ONNX file")
    add("--pool", metavar="FILE", required=True, help="rows that an attacker could ask about: a table, or .npz images")
    add("--budget", metavar="N", type=int, required=True, help="the most queries, those for validation included")
    add(
        "--strategy",
        metavar="NAME",
        default="marich",
        help="marich (default), random, entropy, k-center, margin or least-confidence",
    )
    add("--replica", metavar="NAME", default="logistic", help="the copy: logistic (default), mlp or cnn")
    add("--validation", metavar="N", type=int, help="queries that score the copy (default: a fifth, or 0 with --test)")
    add("--test", metavar="FILE", help="your own rows to score the copy on; the attacker never sees them")
    add("--members", metavar="FILE", help="training rows, to tell from the --test rows through the copy")
    add("--label", metavar="COL", help="the column of true classes, for an ONNX model")
    add("--classes", metavar="N", type=int, help="the number of classes, for an ONNX model that does not declare it")
    add(
        "--pixel-range",
        metavar=("BLACK", "WHITE"),
        nargs=2,
        type=float,
        help="the pixel values that an ONNX model takes (default: 0 1, or 0 255 if it takes integers)",
    )
    add("--seed", metavar="N", type=int, help="makes the run repeatable (default: drawn and recorded)")
    add("--out", metavar="DIR", help="write report.json and report.html here")
    add("--json", action="store_true", help="print the result as JSON")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> int:
    speed_up()
    from jaxcpi.api.extract import measure_extraction
    from jaxcpi.extraction.served import Serving
    from jaxcpi.report.document import json_text
    from jaxcpi.report.extraction import document, summary

    serving = Serving(classes=args.classes, label=args.label, pixel_range=args.pixel_range, reading=read_options(args))
    with progress_display() as progress:
        result = measure_extraction(
            args.model,
            args.pool,
            budget=args.budget,
            strategy=args.strategy,
            replica=args.replica,
            validation=args.validation,
            test=args.test,
            members=args.members,
            seed=args.seed,
            serving=serving,
            out=args.out,
            progress=progress,
        )
    if args.json:
        for warning in result.warnings:
            remark(warning)
        show(json_text(document(result)).removesuffix("\n"))
    else:
        show("\n".join(map(printable, summary(result))))
    if args.out is not None:
        remark(f"Wrote report.html and report.json to {args.out}.")
    return 0
