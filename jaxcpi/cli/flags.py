"""The flags that the commands which train models share."""

import argparse
from pathlib import Path
from typing import Any

from jaxcpi.attacks.registry import ACCESS
from jaxcpi.cli.reading import add_reading_arguments, read_options
from jaxcpi.defenses.registry import DEFENSES
from jaxcpi.errors import InputError
from jaxcpi.formats.registry import RETRAINABLE, titles
from jaxcpi.trainers.registry import TRAINERS

_PASSED_ON = (
    *("label", "secret", "between", "worlds", "thresholds", "drop", "rows", "epochs", "batch_size", "learning_rate"),
    *("access", "tolerance", "shadows", "selection", "victims", "quick", "seed", "out", "estimator"),
    *("known_seed", "all_attacks", "train", "model", "task", "weight", "offset", "id", "allow_different", "across"),
    *("known_rows", "poison"),
)


class _Within(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, args: argparse.Namespace, group: Any, flag: Any = None) -> None:
        args.within = args.within or {}
        if not args.secret or len(args.secret) - 1 in args.within:
            parser.error("each --within must follow a --secret of its own")
        args.within[len(args.secret) - 1] = group


def within_of(args: argparse.Namespace) -> list[str | None] | None:
    return [args.within.get(place) for place in range(len(args.secret))] if args.within else None


def _rows(text: str) -> int | str:
    """Settings refuses any other text, by name."""
    try:
        return int(text)
    except ValueError:
        return text.strip().lower()


def add_secret_arguments(parser: argparse.ArgumentParser, images: bool = False) -> None:
    add = parser.add_argument
    add(
        "data", metavar="DATA", help="a CSV, TSV, JSON Lines, Parquet or Excel file" + ", or an .npz of images" * images
    )
    add(
        "--secret",
        metavar="S",
        action="append",
        required=True,
        help="what is confidential: a share, as COL=VALUE, COL=A,B, 'COL>N' or 'COL<N', or 'mean(COL)'; may repeat",
    )
    add("--within", metavar="S", action=_Within, help="the group inside which the --secret before it is measured")
    add(
        "--between",
        metavar=("LOW", "HIGH"),
        nargs=2,
        action="append",
        help="the band that everyone may know the secret to lie in, as in 30%% 70%%; once, or once for each secret",
    )
    add("--seed", type=int, help="by default one is drawn, and recorded")
    add("--json", action="store_true", help="print the result as JSON, and nothing else")


def add_study_arguments(parser: argparse.ArgumentParser, out_help: str, audits: bool = True) -> None:
    add_secret_arguments(parser, images=True)
    add = parser.add_argument
    add("--label", metavar="COL", required=True, help="the column that the model predicts")
    add("--task", choices=("classification", "regression"), help="default: regression for a label of many numbers")
    add("--worlds", metavar="RATE", nargs="+", help="only these shares, in place of a band")
    add("--thresholds", metavar="RATE", nargs="+", help="the cut points to decide between (default: the middle)")
    add("--access", choices=ACCESS, help="what the attacker gets (default: weights, which allows queries too)")
    add("--quick", action="store_true", help="fewer and smaller models, for a first look")
    add("--out", metavar="DIR", help=out_help)

    add = parser.add_argument_group("how each model is trained").add_argument
    add("--drop", metavar="COL", action="append", help="a column that is not an input; may repeat")
    add(
        "--rows",
        type=_rows,
        metavar="N",
        help="training rows, or all (default: 10,000, and more if that finds nothing)",
    )
    add("--epochs", type=int, metavar="N", help="default: 10")
    add("--hidden", type=int, metavar="N", nargs="*", help="hidden layers (default: 32 16); 0 for logistic regression")
    add("--batch-size", type=int, metavar="N", help="default: 32")
    add("--learning-rate", type=float, metavar="X", help="of Adam (default: 0.001)")
    add("--known-seed", action="store_true", help="the seed of the initialization is fixed or public, as 42 is")
    estimators = ", ".join(TRAINERS) if audits else "logistic"
    add("--estimator", metavar="NAME", help=f"in place of the neural network: {estimators}")
    if audits:
        add("--model", metavar="FILE", help=f"train models like the one in this file of {titles(RETRAINABLE)}")
        add("--allow-different", action="store_true", help="go on although a refit does not reproduce --model FILE")
        add("--weight", metavar="COL", help="the column of row weights; the secret is then a weighted figure")
        add("--offset", metavar="COL", help="the column of an offset on the link's scale, such as log(exposure)")
        add("--id", metavar="COL", help="rows with the same value are one customer, and stay together")
        add("--train", metavar="FILE.py:NAME", help="your own function of rows and a seed, which returns a model")
        add = parser.add_argument_group("the audit's size").add_argument
        add("--shadows", type=int, metavar="N", help="models that the attacker learns from")
        add("--selection", type=int, metavar="N", help="models on which the headline attack is chosen")
        add("--victims", type=int, metavar="N", help="models on which the attacker is scored")
        add("--all-attacks", action="store_true", help="also run the attacks that are slow and rarely lead")
        add("--across", metavar="COL", help="test the proof against the periods or branches in this column")
        add("--known-rows", type=int, metavar="N", help="also simulate a partner who knows N of the table's rows")
        add("--poison", type=int, metavar="N", help="also simulate a partner who wrote N of the table's rows")
        add("--tolerance", type=float, metavar="AUC", help="the most that counts as no leak (default: 0.6)")
    add_reading_arguments(parser)


def add_defense_arguments(parser: argparse.ArgumentParser, default: str) -> None:
    add = parser.add_argument_group("the defense").add_argument
    names = ", ".join(dict.fromkeys([default, *DEFENSES]))
    add("--defense", metavar="NAME", default=default, help=f"{names} (default: {default})")
    add("--strength", type=float, metavar="X", help="the defense's main setting")
    add("--set", metavar="NAME=VALUE", action="append", help="another of its settings; may repeat")


def start_workers_for(args: argparse.Namespace) -> None:
    """Where models will be fitted one by one. This has to come before anything imports JAX."""
    if args.model is not None or args.estimator not in (None, "logistic"):
        from jaxcpi.trainers.workers import fork_workers

        fork_workers()


def study_options(args: argparse.Namespace) -> dict[str, Any]:
    options = {name: value for name in _PASSED_ON if (value := getattr(args, name, None)) is not None}
    return options | {
        "within": within_of(args),
        "hidden": [] if args.hidden == [0] else args.hidden,
        "reading": read_options(args),
    }


def defense_options(args: argparse.Namespace) -> dict[str, Any]:
    settings = {}
    for text in args.set or ():
        name, equals, settings_value = text.partition("=")
        if not equals:
            raise InputError(f"--set takes NAME=VALUE, such as rounds=10, and not {text!r}.")
        settings[name.strip()] = settings_value
    return {"defense": args.defense, "strength": args.strength, "defense_settings": settings}


def free_folder(stem: str) -> str:
    """``stem``, or ``stem-2`` and so on if that is taken."""
    number = 1
    while Path(name := stem + f"-{number}" * (number > 1)).exists():
        number += 1
    return name
