"""Run ``python -m scripts.marich [EXPERIMENT ...] [--quick]``. Each line of output is one JSON record."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxcpi.errors import InputError
from scripts.marich.experiments import EXPERIMENTS, QUICK, Size
from scripts.marich.figure import draw
from scripts.marich.trial import CURVE


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m scripts.marich", description=__doc__)
    parser.add_argument("experiments", nargs="*", metavar="EXPERIMENT", help=f"any of {', '.join(EXPERIMENTS)}")
    parser.add_argument("--quick", action="store_true", help=f"tiny sizes, and by default only {', '.join(QUICK)}")
    parser.add_argument("--seeds", type=int, help="runs for each line (default: 5, or 2 with --quick)")
    parser.add_argument("--draw", type=Path, metavar="IMAGE", help="Figure 2")
    args = parser.parse_args(argv)
    if unknown := set(args.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {min(unknown)!r}")
    if args.seeds is not None and args.seeds < 2:
        parser.error("a spread needs at least 2 seeds")
    size = Size(quick=args.quick, seeds=args.seeds or (2 if args.quick else 5))
    lines = {}
    try:
        for name in args.experiments or (QUICK if args.quick else EXPERIMENTS):
            for line, measures in EXPERIMENTS[name](size):
                lines[name, line] = measures
                summary = {
                    measure: {"mean": round(float(np.mean(values)), 3), "sd": round(float(np.std(values, ddof=1)), 3)}
                    for measure, values in measures.items()
                    if measure != CURVE
                }
                print(json.dumps({"experiment": name, "line": line, "seeds": size.seeds} | summary), flush=True)
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except ModuleNotFoundError as error:
        print(f'{error}. The pretrained encoders need: pip install ".[encoders]"', file=sys.stderr)
        return 2
    if args.draw:
        draw(lines, args.draw)
    return 0


if __name__ == "__main__":
    sys.exit(main())
