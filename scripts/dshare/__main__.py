"""Run ``python -m scripts.dshare [EXPERIMENT ...] [--quick]``. Each line of output is one split's JSON record."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from jaxcpi.api.runtime import speed_up
from jaxcpi.attacks.registry import ACCESS
from jaxcpi.errors import InputError
from scripts.dshare.experiments import EXPERIMENTS
from scripts.dshare.protocol import Line, Split
from scripts.dshare.scenarios import QUICK, SCENARIOS, Size
from scripts.dshare.strict import audit_line, open_audit


def records(args: argparse.Namespace, size: Size, number: int) -> Iterator[dict[str, Any]]:
    """One split's records. Its experiments share their fleets, and the lines that they have in common."""
    splits, audits = cache(Split), cache(open_audit)

    @cache
    def measure(scenario: str, line: Line, access: str, way: str) -> dict[str, Any]:
        if way == "strict":
            return audit_line(*audits(SCENARIOS[scenario], replace(size, seed=size.seed + number), access), line)
        split = splits(SCENARIOS[scenario], size, number)
        return split.score_informed(line, access) if way == "informed" else split.score(line, access, way == "timed")

    for name in args.experiments or EXPERIMENTS:
        scenario, lines, way = EXPERIMENTS[name]
        way = "strict" if args.strict else way
        start = "shared" if size.shared_start and way != "strict" else "own"
        for access in [args.access] if args.access else ACCESS:
            for line in lines:
                if (args.lines and line.name not in args.lines) or (line.defense, access) == ("unlearn", "queries"):
                    continue
                found = measure(scenario, line._replace(name=""), access, way)
                place = {"experiment": name, "start": start, "access": access, "line": line.name, "split": number}
                yield place | {key: round(x, 4) if isinstance(x, float) else x for key, x in found.items()}


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.dshare", description=__doc__)
    add = parser.add_argument
    add("experiments", nargs="*", metavar="EXPERIMENT", help=f"any of {', '.join(EXPERIMENTS)}")
    add("--quick", action="store_true", help="tiny sizes, on an invented table")
    add("--strict", action="store_true", help="score with `jaxcpi audit --quick`, and not as the paper does")
    add("--access", choices=ACCESS, help="default: both")
    add("--lines", nargs="+", metavar="LINE", help="only these, such as none 'dshare 0.3'")
    add("--splits", type=int, default=1, help="splits of the table (default: 1; the paper has 100)")
    add("--first-split", type=int, default=0, help="to add to an earlier run")
    add("--own-starts", action="store_true", help="every model has its own initialization, and weights are sorted")
    add("--epochs", type=int, help=f"default: {Size.epochs}")
    add("--seed", type=int, help=f"default: {Size.seed}")
    args = parser.parse_args(argv)
    if unknown := set(args.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {min(unknown)!r}")
    known = {line.name for name in args.experiments or EXPERIMENTS for line in EXPERIMENTS[name].lines}
    if unknown := set(args.lines or ()) - known:
        parser.error(f"there is no line {min(unknown)!r}, only {', '.join(sorted(known))}")
    given = {name: value for name in ("epochs", "seed") if (value := getattr(args, name)) is not None}
    size = replace(QUICK if args.quick else Size(), shared_start=not args.own_starts, **given)
    if args.splits < 1 or min(size.seed, args.first_split) < 0:
        parser.error("--splits must be at least 1, and --seed and --first-split at least 0")
    speed_up()
    try:
        for number in range(args.first_split, args.first_split + args.splits):
            for record in records(args, size, number):
                print(json.dumps(record), flush=True)
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
