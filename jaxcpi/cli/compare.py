"""``jaxcpi compare``."""

import argparse

from jaxcpi.api.runtime import speed_up
from jaxcpi.cli.display import progress_display, remark, show_result
from jaxcpi.cli.flags import add_study_arguments, start_workers_for, study_options
from jaxcpi.defenses.registry import DEFENSES

HELP = "Audit every defense: what each still leaks, against what it costs."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, "a folder for report.json, report.html and checkpoints")
    parser.add_argument(
        "--defenses",
        metavar="NAME",
        nargs="+",
        action="extend",
        help=f"only these, each with strengths if you like, as in dp-sgd=0.5,1: {', '.join(DEFENSES)}",
    )


def run(args: argparse.Namespace) -> int:
    start_workers_for(args)
    speed_up()
    from jaxcpi.api.compare import compare

    with progress_display() as progress:
        result = compare(args.data, defenses=args.defenses, **study_options(args), progress=progress)
    show_result(result, args.json)
    if args.out:
        remark(f"The report is in {args.out}. Keep it private.")
    return 0
