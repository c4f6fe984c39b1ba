"""Default commands from an empty compilation cache, beside another version of jaxcpi.

    git worktree add ../older COMMIT
    python -m benchmarks.beside ../older

The cases that end in ``-lightgbm`` use 35,000 rows of the table and the file of a default LightGBM model that was
trained on them. The others use the whole table and the default network.

The other version's dependencies must be installed. The two take turns, and each round has a seed of its own. CPU time
includes the worker processes, and is the figure to go by on a busy machine.
"""

import json
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.output import BANK_FLAGS, Row, parser_for, publish
from benchmarks.process import Finished, run_jaxcpi
from jaxcpi.tables.read import read_table

CASES = ("audit-lightgbm", "protect-lightgbm", "audit", "protect", "demo")
_LIGHTGBM_ROWS = 35_000


def write_lightgbm_case(data: Path, folder: Path) -> tuple[object, ...]:
    """Write a sample of the table and a model of it. Returns the arguments that name both."""
    from lightgbm import LGBMClassifier

    frame = read_table(data).frame
    frame = frame.sample(min(_LIGHTGBM_ROWS, len(frame)), random_state=0)
    frame.to_csv(table := folder / "table.csv", index=False)
    x = frame.drop(columns="y")
    x = x.astype(dict.fromkeys(x.select_dtypes(exclude="number"), "category"))
    LGBMClassifier(n_jobs=1, verbose=-1).fit(x, frame["y"] == "yes").booster_.save_model(model := folder / "model.txt")
    return table, "--model", model


def cold(command: str, inputs: tuple[object, ...], seed: int, checkout: Path | None) -> Finished:
    with tempfile.TemporaryDirectory() as name:
        words = () if command == "demo" else (*inputs, *BANK_FLAGS, "--seed", seed, "--json")
        out = ("--out", Path(name, "out")) if command == "protect" else ()
        return run_jaxcpi((command, *words, *out), Path(name), checkout)


def result_of(run: Finished) -> Row:
    """The verdict, and how well the attacker reads the undefended models. Speed must not cost either."""
    report = json.loads(run.stdout)
    return {
        "verdict": report["verdict"],
        "passes": report["passes"],
        "victims": report["leak"]["victims"],
        "undefended AUC": report["undefended"]["leak"]["auc"],
        "undefended error, points": report["undefended"]["leak"]["error_points"],
    }


def times_of(other: Finished, own: Finished) -> Row:
    return {
        "other, s": other.seconds,
        "this, s": own.seconds,
        "×": other.seconds / own.seconds,
        "other, CPU s": other.cpu_seconds,
        "this, CPU s": own.cpu_seconds,
        "CPU ×": other.cpu_seconds / own.cpu_seconds,
        "other, MB": other.peak_mb,
        "this, MB": own.peak_mb,
    }


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("checkout", type=Path, help="a folder with the other version")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--cases", choices=CASES, nargs="+", default=CASES)
    args = parser.parse_args()
    if not (args.checkout / "jaxcpi" / "__main__.py").is_file():
        parser.error(f"{args.checkout} holds no version of jaxcpi")
    times: list[Row] = []
    results: list[Row] = []
    data = Path(args.data).resolve()
    for case in args.cases:
        command, _, library = case.partition("-")
        with tempfile.TemporaryDirectory() as folder:
            inputs = write_lightgbm_case(data, Path(folder)) if library else (data,)
            for seed in args.seeds:
                other, own = (cold(command, inputs, seed, where) for where in (args.checkout, None))
                times.append({"run": f"{case} {seed}", **times_of(other, own)})
                if command != "demo":
                    runs = {"other": other, "this": own}
                    results += [{"run": f"{case} {seed}", "version": name, **result_of(runs[name])} for name in runs]

    def draw(axes: Any) -> None:
        axes.barh([row["run"] for row in times], [row["×"] for row in times])
        axes.invert_yaxis()
        axes.set_xlabel("Times as fast as the other version")

    publish(args.out, "beside", {"From a cold start": times, "What they found": results}, draw)


if __name__ == "__main__":
    main()
