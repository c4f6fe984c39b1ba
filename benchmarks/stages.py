"""Where a whole audit and a whole protect spend their time, and how that grows.

    python -m benchmarks.stages            # small runs, then ten times the rows, the columns and the models
    python -m benchmarks.stages --usual    # the default audit and protect of Bank Marketing

Times are CPU seconds. A first run compiles, and a later one finds its programs in the cache.
"""

import json
import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.output import BANK_FLAGS, Row, parser_for, publish
from benchmarks.process import Finished, run_jaxcpi
from jaxcpi.tables.read import read_table

STAGES = ("start", "training", "defense", "attacks", "views and the rest")
SMALL = {"rows": 1000, "epochs": 5, "shadows": 128, "selection": 64, "victims": 128}


def by_stage(done: Finished) -> dict[str, float]:
    """The time up to each line of progress goes to the stage that was then under way."""
    spent = Counter({"start": done.lines[0][0]})
    for (began, line), (ended, _) in pairwise([*done.lines, (done.cpu_seconds, "")]):
        progress = re.fullmatch(r"(.*): ([\d,]+)/([\d,]+)", line)
        if progress is None or progress[2] == progress[3]:
            stage = "views and the rest"
        elif "defense" in line or line.startswith("Hardening"):
            stage = "defense"
        else:
            stage = "training" if line.startswith("Training") else "attacks"
        spent[stage] += ended - began
    return {stage: float(spent[stage]) for stage in STAGES}


def measure(case: str, command: str, words: tuple[object, ...], folder: Path, out: Path) -> Row:
    done = run_jaxcpi((command, *words, *BANK_FLAGS, "--seed", 0, "--json", "--out", out), folder)
    report = json.loads(done.stdout)
    return {
        "case": f"{command}, {case}",
        **by_stage(done),
        "CPU s": done.cpu_seconds,
        "wall s": done.seconds,
        "peak MB": done.peak_mb,
        "verdict": report["verdict"],
    }


def growth(path: str, folder: Path) -> Iterator[Row]:
    frame, wide = read_table(path).frame, folder / "wide.parquet"
    inputs, generator = frame.drop(columns="y"), np.random.default_rng(0)
    copies = [inputs.iloc[generator.permutation(len(frame))].reset_index(drop=True) for _ in range(9)]
    frame.join([copy.add_suffix(f"_{number}") for number, copy in enumerate(copies)]).to_parquet(wide)
    cases = {
        "small": (path, {}),
        "10× rows": (path, {"rows": 10 * SMALL["rows"]}),
        "10× columns": (wide, {}),
        "10× models": (path, {name: 10 * SMALL[name] for name in ("shadows", "selection", "victims")}),
    }
    for case, (data, changes) in cases.items():
        words = (data, *(f"--{name}={value}" for name, value in (SMALL | changes).items()))
        # Protect runs an audit first, so the audit after it finds all its programs compiled.
        yield measure(f"{case}, first run", "protect", words, folder, folder / f"protect {case}")
        if not changes and data == path:
            yield measure(f"{case}, later run", "protect", words, folder, folder / "again")
        yield measure(f"{case}, later run", "audit", words, folder, folder / f"audit {case}")


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--usual", action="store_true", help="the default sizes; the reports are kept under --out")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if args.usual:
            kept = Path(
                tempfile.mkdtemp(prefix="reports-", dir=args.out.mkdir(parents=True, exist_ok=True) or args.out)
            )
            rows = [measure("usual", command, (args.data,), folder, kept / command) for command in ("audit", "protect")]
        else:
            rows = list(growth(args.data, folder))

    def draw(axes: Any) -> None:
        left = np.zeros(len(rows))
        for stage in STAGES:
            axes.barh([row["case"] for row in rows], seconds := [row[stage] for row in rows], left=left, label=stage)
            left += seconds
        axes.invert_yaxis()
        axes.set_xlabel("CPU seconds")
        axes.legend()

    publish(args.out, "stages-usual" if args.usual else "stages", {"By stage": rows}, draw)


if __name__ == "__main__":
    main()
