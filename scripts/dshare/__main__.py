"""Run ``python -m scripts.dshare [EXPERIMENT ...] [--quick]``. Each line of output is one JSON record."""

import argparse
import json
import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from jaxcpi.api.runtime import speed_up
from jaxcpi.attacks.table import ACCESS
from jaxcpi.errors import InputError
from scripts.dshare.experiments import EXPERIMENTS
from scripts.dshare.protocol import Line, Split
from scripts.dshare.scenarios import QUICK, SCENARIOS, Size
from scripts.dshare.strict import audit_line, open_audit


def records(args: argparse.Namespace, size: Size) -> Iterator[dict[str, Any]]:
    splits, audits = cache(Split), cache(open_audit)

    @cache
    def measure(scenario: str, line: Line, access: str, strict: bool, timed: bool) -> dict[str, Any]:
        if strict:
            return audit_line(*audits(SCENARIOS[scenario], size, access), line)
        each = [splits(SCENARIOS[scenario], size, number).score(line, access, timed) for number in range(size.splits)]
        return {name: float(np.mean([found[name] for found in each])) for name in each[0]}

    for name in args.experiments or EXPERIMENTS:
        scenario, lines, timed, only_strict = EXPERIMENTS[name]
        strict = args.strict or only_strict
        for access in [args.access] if args.access else ACCESS:
            for line in lines:
                if (args.lines and line.name not in args.lines) or (line.defense, access) == ("unlearn", "queries"):
                    continue
                found = measure(scenario, line._replace(name=""), access, strict, timed)
                yield {"experiment": name, "access": access, "line": line.name, "strict": strict} | {
                    key: np.round(value, 4).tolist() if isinstance(value, float | list) else value
                    for key, value in found.items()
                }


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.dshare", description=__doc__)
    add = parser.add_argument
    add("experiments", nargs="*", metavar="EXPERIMENT", help=f"any of {', '.join(EXPERIMENTS)}")
    add("--quick", action="store_true", help="tiny sizes, on an invented table")
    add("--strict", action="store_true", help="score with `jaxcpi audit --quick`, and not as the paper does")
    add("--access", choices=ACCESS, help="default: both")
    add("--lines", nargs="+", metavar="LINE", help="only these, such as none 'dshare 0.3'")
    add("--splits", type=int, help="splits of the table to spread the cases over (default: 1; the paper has 100)")
    add("--epochs", type=int, help=f"default: {Size.epochs}")
    add("--seed", type=int, help=f"default: {Size.seed}")
    args = parser.parse_args(argv)
    if unknown := set(args.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {min(unknown)!r}")
    known = {line.name for name in args.experiments or EXPERIMENTS for line in EXPERIMENTS[name].lines}
    if unknown := set(args.lines or ()) - known:
        parser.error(f"there is no line {min(unknown)!r}, only {', '.join(sorted(known))}")
    given = {name: value for name in ("splits", "epochs", "seed") if (value := getattr(args, name)) is not None}
    size = replace(QUICK if args.quick else Size(), **given)
    if size.splits < 1 or size.seed < 0:
        parser.error("--splits must be at least 1, and --seed at least 0")
    speed_up()
    try:
        for record in records(args, size):
            print(json.dumps(record), flush=True)
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
