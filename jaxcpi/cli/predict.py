"""``jaxcpi predict``."""

import argparse

from jaxcpi.cli.display import progress_display, remark
from jaxcpi.cli.reading import add_reading_arguments, read_options

HELP = "Run a shared model or a fleet on new rows."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="the share folder of `protect`, or the folder of `shadows`")
    parser.add_argument("data", metavar="DATA", help="a file with the model's input columns")
    parser.add_argument("--out", metavar="FILE", required=True, help="a new .csv or .npy file")
    add_reading_arguments(parser)


def run(args: argparse.Namespace) -> int:
    from jaxcpi.study.predict import predict_to_file

    with progress_display() as progress:
        made = predict_to_file(args.folder, args.data, args.out, reading=read_options(args), progress=progress)
    models = "" if made.models is None else f" from {made.models:,} models"
    remark(f"Wrote predictions for {made.rows:,} rows{models} to {args.out}.")
    return 0
