"""``jaxcpi protect``."""

import argparse
import os

from jaxcpi.api.runtime import speed_up
from jaxcpi.cli.display import progress_display, remark, show_result
from jaxcpi.cli.equalize import allow_no_secret
from jaxcpi.cli.flags import (
    add_defense_arguments,
    add_study_arguments,
    defense_options,
    free_folder,
    start_workers_for,
    study_options,
)

HELP = "Train a model that does not give the secret away, and write it with a report on its safety and its cost."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, "a folder for the private report and for share/ (default: a new jaxcpi-protect)")
    add = parser.add_argument_group("the hand-over").add_argument
    add(
        "--prior",
        metavar="RATE",
        action="append",
        help="where the label's rate or mean is secret: the public value to calibrate to (default: the band's middle)",
    )
    add("--test", metavar="FILE", help="your own held-out table, such as a later period, to measure the cost on")
    add("--max-cost", type=float, metavar="X", help="exit with 3, and hand nothing over, above this loss of AUC or R²")
    add("--after", metavar="DIR", help="top up this earlier release's rows; its secrets and bands carry over")
    allow_no_secret(parser)
    add_defense_arguments(parser, "auto")


def run(args: argparse.Namespace) -> int:
    start_workers_for(args)
    speed_up()
    from jaxcpi.api.protect import protect

    args.out = args.out or free_folder("jaxcpi-protect")
    with progress_display() as progress:
        terms = {"prior": args.prior, "test": args.test, "max_cost": args.max_cost, "after": args.after}
        result = protect(args.data, **terms, **defense_options(args), **study_options(args), progress=progress)
    show_result(result, args.json)
    model = "" if result.model is None else f" The model is in {os.path.join(args.out, 'share')}."
    remark(f"The private report is in {args.out}.{model}")
    return 0 if result.to_dict()["passes"] else 3
