"""The ``jaxcpi`` command."""

import argparse
import gc
import importlib
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

from jaxcpi.cli.cluster import add_cluster_arguments, run_on_hosts
from jaxcpi.cli.config import add_config_argument, with_config
from jaxcpi.cli.display import remark
from jaxcpi.cli.stdout import with_reserved_stdout, write_remark
from jaxcpi.cli.stopping import Stopped, stoppable
from jaxcpi.errors import InputError

# Each names a module of this package with HELP, add_arguments(parser) and run(args) -> exit code.
COMMANDS = (
    *("demo", "scan", "inspect", "survey", "audit", "protect"),
    *("compare", "equalize", "shadows", "predict", "extract"),
)
_TRAINING = ("audit", "protect", "compare", "shadows")
_RUNNING_MODELS = (*_TRAINING, "demo", "scan", "extract")
_CONFIGURED = (*_TRAINING, "equalize")


class _Parser(argparse.ArgumentParser):
    commands: dict[str, argparse.ArgumentParser]

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see `{self.prog} --help`)")


def build_parser(names: Sequence[str] = COMMANDS) -> _Parser:
    parser = _Parser(
        prog="jaxcpi",
        description="Find out whether a model gives away a confidential figure, and get one that does not.",
    )
    parser.commands = {}
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name in names:
        module = importlib.import_module(f"jaxcpi.cli.{name}")
        # Abbreviations would turn every flag added later into a break of someone's script.
        command = commands.add_parser(name, help=module.HELP, description=module.HELP, allow_abbrev=False)
        module.add_arguments(command)
        if name in _CONFIGURED:
            add_config_argument(command)
        if name in _TRAINING:
            add_cluster_arguments(command)
        command.set_defaults(run=with_reserved_stdout(module.run) if name in _RUNNING_MODELS else module.run)
        parser.commands[name] = command
    return parser


def parse_arguments(words: Sequence[str]) -> argparse.Namespace:
    # A command does not wait for the other commands' imports.
    parser = build_parser(words[:1] if words and words[0] in COMMANDS else COMMANDS)
    if words and words[0] in _CONFIGURED:
        words = [words[0], *with_config(parser.commands[words[0]], words[1:])]
    return parser.parse_args(words)


def program() -> NoReturn:
    """``main`` as a whole process. Collecting garbage among JAX's many objects would add a second to every run."""
    gc.set_threshold(100_000)
    # OpenBLAS reads this as it loads. After a product its threads would spin for a while, on cores that have work.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Another Ctrl-C while Python shuts down would print a traceback.
    code = main()
    gc.freeze()
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    args = None
    try:
        with stoppable():
            args = parse_arguments(sys.argv[1:] if argv is None else argv)
            return int(run_on_hosts(args) if args.command in _TRAINING else args.run(args))
    except InputError as error:
        for line in getattr(error, "trace", "").splitlines():
            remark(line)
        remark(f"jaxcpi: {error}")
        return 2
    except Stopped as stop:
        write_remark(stop.message(args.out if args and args.command in _TRAINING else None))
        return stop.code
