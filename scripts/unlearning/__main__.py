"""Reproduce the property unlearning paper: python -m scripts.unlearning [EXPERIMENT ...] --out DIR"""

import argparse
import json
import os
import time
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

from jaxcpi.api.runtime import speed_up
from jaxcpi.errors import InputError
from scripts.unlearning.bench import Bench, Run
from scripts.unlearning.experiments import EXPERIMENTS


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m scripts.unlearning", description=__doc__)
    add = parser.add_argument
    add("experiments", nargs="*", metavar="EXPERIMENT", help=f"{', '.join(EXPERIMENTS)}; by default all")
    add("--on", nargs="+", choices=("mnist", "census", "utk"), help="only these data sets")
    add("--data", type=Path, default=os.environ.get("JAXCPI_DATA"), help="the public data; by default $JAXCPI_DATA")
    add("--out", type=Path, required=True, help="for tables, figures, and the fleets that experiments share")
    add("--seed", type=int, default=0)
    sizes = parser.add_mutually_exclusive_group()
    sizes.add_argument("--quick", dest="size", action="store_const", const="quick", help="only to see that it runs")
    sizes.add_argument("--paper", dest="size", action="store_const", const="paper", help="the paper's sizes")
    given = parser.parse_args(arguments)
    if unknown := set(given.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {unknown.pop()!r}; choose from {', '.join(EXPERIMENTS)}")
    if given.data is None:
        parser.error("set JAXCPI_DATA or --data to the folder of public data sets")

    speed_up()
    run = Run(given.data, given.out, given.size or "small", given.seed)
    bench_of = cache(lambda name: Bench(name, run))
    try:
        run.out.mkdir(parents=True, exist_ok=True)
        for name in given.experiments or EXPERIMENTS:
            for dataset in EXPERIMENTS[name][1]:
                if not given.on or dataset.split()[0] in given.on:
                    _report(name, bench_of(dataset))
    except (InputError, OSError) as error:
        parser.exit(2, f"{error}\n")


def _report(name: str, bench: Bench) -> None:
    title, start, rows = f"{name} {bench.name}", time.process_time(), []
    print(f"\n## {title}", flush=True)
    for row in EXPERIMENTS[name][0](bench):
        print("; ".join(f"{column}: {_text(value)}" for column, value in row.items()), flush=True)
        rows.append(row)
    record = {"size": bench.size._asdict(), "seed": bench.run.seed, "cpu_seconds": time.process_time() - start}
    (bench.run.out / f"{title.replace(' ', '-')}.json").write_text(json.dumps({**record, "rows": rows}, indent=1))


def _text(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_text, value))
    return f"{value:.3f}" if isinstance(value, float) else str(value)


if __name__ == "__main__":
    main()
