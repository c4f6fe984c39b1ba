"""``jaxcpi scan``."""

import argparse

from jaxcpi.cli.display import show_result
from jaxcpi.formats.registry import titles

HELP = "List what a model's file states about its training rows. It needs no data."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help=f"a file of {titles()}, an MLflow folder, or a share folder",
    )
    parser.add_argument(
        "--secret",
        metavar="S",
        action="append",
        help="a figure to ask about, as in housing=yes, 'age>50' or 'mean(age)'",
    )
    parser.add_argument("--clean", metavar="OUT", help="write a new file that predicts the same and states less")
    parser.add_argument(
        "--fail-on-leak",
        action="store_true",
        help="exit with 3 if MODEL states a secret (with none given, any figure), stores training rows, "
        "has a part that scan does not understand, or is a share that does not match its manifest",
    )
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def run(args: argparse.Namespace) -> int:
    from jaxcpi.api.scan import scan

    result = scan(args.model, secret=args.secret, clean=args.clean)
    show_result(result, args.json)
    return 3 if args.fail_on_leak and result["leaks"] else 0
