"""``jaxcpi shadows``."""

import argparse
import json
from typing import Any

from jaxcpi.api.runtime import hand_back_large_blocks, speed_up
from jaxcpi.cli.display import progress_display, show
from jaxcpi.cli.flags import add_defense_arguments, add_study_arguments, defense_options, free_folder, study_options
from jaxcpi.errors import InputError
from jaxcpi.report.text import printable

HELP = "Train a fleet of shadow models, each at its own rate."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(
        parser, "a folder for the fleet and its checkpoints (default: a new jaxcpi-shadows)", audits=False
    )
    parser.add_argument("--count", type=int, metavar="N", required=True, help="how many models")
    add_defense_arguments(parser, "none")
    add = parser.add_argument_group("approximation").add_argument
    add("--references", type=int, metavar="K", help="train only K models, and approximate the rest from them")
    add(
        "--approximation",
        dest="method",
        metavar="NAME",
        help="for a network: brief (the default), or by influence functions: swap or paper",
    )
    add("--perturbation-size", dest="budget", type=int, metavar="N", help="the most rows or cells that change")
    add("--curvature", metavar="NAME", help="gauss-newton (the default) or exact")
    add("--damping", type=float, metavar="X", help="added to the curvature's diagonal")


def run(args: argparse.Namespace) -> int:
    hand_back_large_blocks()
    speed_up()
    from jaxcpi.api.shadows import shadows
    from jaxcpi.fleet.influence.approximate import Approximation
    from jaxcpi.fleet.influence.step import Solver

    def given(*names: str) -> dict[str, Any]:
        return {name: getattr(args, name) for name in names if getattr(args, name) is not None}

    if (tuned := given("method", "budget", "curvature", "damping")) and args.references is None:
        raise InputError("The flags of the approximation need --references.")
    # Only an influence step has a budget or a solver.
    implied: dict[str, Any] = {"method": "swap"} if given("budget", "curvature", "damping") else {}
    solver = Solver(**given("curvature", "damping"))
    approximation = Approximation(**implied | given("method", "budget"), solver=solver) if tuned else None
    args.out = args.out or free_folder("jaxcpi-shadows")
    with progress_display() as progress:
        options = {**defense_options(args), **study_options(args), "progress": progress}
        made = shadows(args.data, count=args.count, references=args.references, approximation=approximation, **options)
    if args.json:
        show(json.dumps(made, indent=2))
        return 0
    parts = f" ({made['trained']:,} trained, {made['approximated']:,} approximated)" if args.references else ""
    show(printable(f"Wrote {made['count']:,} models{parts} to {args.out}. Seed: {made['seed']}"))
    if failed := sum(made["failed_solves"].values()):
        hint = "" if args.estimator else " More --damping avoids that."
        show(f"{failed:,} solves failed, and those models were trained instead.{hint}")
    return 0
