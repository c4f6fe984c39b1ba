"""The default ``audit``, ``protect`` and ``demo`` from an empty compilation cache, beside another version of jaxcpi.

    git worktree add ../older COMMIT
    python -m benchmarks.beside ../older

The other version's dependencies must be installed. The two take turns, and each round has a seed of its own.
"""

import tempfile
from pathlib import Path
from typing import Any

from benchmarks.output import BANK_FLAGS, Row, parser_for, publish
from benchmarks.process import Finished, run_jaxcpi


def cold(command: str, data: Path, seed: int, checkout: Path | None) -> Finished:
    with tempfile.TemporaryDirectory() as name:
        words = () if command == "demo" else (data, *BANK_FLAGS, "--seed", seed)
        out = ("--out", Path(name, "out")) if command == "protect" else ()
        return run_jaxcpi((command, *words, *out), Path(name), checkout)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("checkout", type=Path, help="a folder with the other version")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    args = parser.parse_args()
    if not (args.checkout / "jaxcpi" / "__main__.py").is_file():
        parser.error(f"{args.checkout} holds no version of jaxcpi")
    rows: list[Row] = []
    for command in ("audit", "protect", "demo"):
        for seed in args.seeds:
            other, own = (cold(command, Path(args.data).resolve(), seed, where) for where in (args.checkout, None))
            times = {"other, s": other.seconds, "this, s": own.seconds, "×": other.seconds / own.seconds}
            rows.append({"run": f"{command} {seed}", **times, "other, MB": other.peak_mb, "this, MB": own.peak_mb})

    def draw(axes: Any) -> None:
        axes.barh([row["run"] for row in rows], [row["×"] for row in rows])
        axes.invert_yaxis()
        axes.set_xlabel("Times as fast as the other version")

    publish(args.out, "beside", {"From a cold start": rows}, draw)


if __name__ == "__main__":
    main()
