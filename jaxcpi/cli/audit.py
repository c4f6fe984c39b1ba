"""``jaxcpi audit``."""

import argparse

from jaxcpi.api.runtime import speed_up
from jaxcpi.cli.display import progress_display, remark, show_result
from jaxcpi.cli.flags import (
    add_defense_arguments,
    add_study_arguments,
    defense_options,
    start_workers_for,
    study_options,
)

HELP = "Find out whether a model trained on a table gives away a secret of that table, such as a group's share."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, "a folder for report.json, report.html and checkpoints")
    parser.add_argument("--fail-on-leak", action="store_true", help="exit with 3 if the verdict is `leaks`")
    add_defense_arguments(parser, "none")


def run(args: argparse.Namespace) -> int:
    start_workers_for(args)
    speed_up()
    from jaxcpi.api.audit import audit

    with progress_display() as progress:
        result = audit(args.data, **defense_options(args), **study_options(args), progress=progress)
    show_result(result, args.json)
    if args.out:
        remark(f"The report is in {args.out}. Keep it private.")
    return 3 if args.fail_on_leak and result.verdict == "leaks" else 0
