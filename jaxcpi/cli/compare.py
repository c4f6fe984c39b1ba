"""``jaxcpi compare``."""

import argparse

from jaxcpi.cli.display import progress_display, show_result
from jaxcpi.cli.flags import add_study_arguments, study_options
from jaxcpi.cli.runtime import start_jax

HELP = "Audit every defense: what each still leaks, against what it costs."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, "a folder for report.json, report.html and checkpoints")


def run(args: argparse.Namespace) -> int:
    start_jax()
    from jaxcpi.api.compare import compare

    with progress_display() as progress:
        show_result(compare(args.data, **study_options(args), progress=progress), args.json)
    return 0
