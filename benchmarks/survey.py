"""``survey`` of all of Bank's figures beside ``inspect``, as whole processes that take turns.

python -m benchmarks.survey
"""

import tempfile
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.output import Row, parser_for, publish
from benchmarks.process import run_jaxcpi

_WAYS = {"inspect": "inspect", "survey, first run": "survey", "survey, with its program cached": "survey"}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    args = parser.parse_args()
    seconds: dict[str, list[float]] = {way: [] for way in _WAYS}
    for _ in range(args.rounds):
        with tempfile.TemporaryDirectory() as cache:
            for way, command in _WAYS.items():
                seconds[way].append(run_jaxcpi((command, args.data, "--label", "y"), Path(cache)).seconds)
    rows: list[Row] = []
    for way, own in seconds.items():
        ratios = [one / other for one, other in zip(own, seconds["inspect"], strict=True)]
        rows.append(
            {"way": way, "s": median(own), "× inspect": median(ratios), "least": min(ratios), "most": max(ratios)}
        )

    def draw(axes: Any) -> None:
        axes.barh(list(seconds), [row["s"] for row in rows])
        axes.invert_yaxis()
        axes.set_xlabel("Seconds")

    publish(args.out, "survey", {"Whole processes": rows}, draw)


if __name__ == "__main__":
    main()
