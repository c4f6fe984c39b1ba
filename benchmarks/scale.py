"""What large jobs cost: ``python -m benchmarks.scale NAME``. docs/scaling.md has the names and the results."""

import argparse
import bz2
import gzip
import json
import lzma
import os
import random
import re
import resource
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections import defaultdict
from itertools import pairwise, product
from pathlib import Path
from typing import Any

from benchmarks.process import run_jaxcpi
from benchmarks.s3_server import serving, without_clouds
from jaxcpi.cli.main import main as jaxcpi

SMALL = ["--hidden=16", "--rows=1000", "--epochs=8"]
_TURNS = 5
# The command itself, but with a line of progress for every chunk.
_TALKATIVE = (
    "import sys; from jaxcpi.cli import display, main; display._SECONDS_BETWEEN_LINES = -1; sys.exit(main.main())"
)


def shadows(count: int, out: Path | str) -> list[str]:
    table = Path(os.environ["JAXCPI_DATA"]) / "bank-full.csv.gz"
    return ["shadows", str(table), "--label=y", "--secret=housing=yes", "--seed=1", f"--count={count}", f"--out={out}"]


def growth(count: int, folder: Path) -> dict[str, Any]:
    """Whole first runs, and then ones with ten times the models and ten times the rows."""
    cases = {"usual": (count, 10_000), "ten_times_models": (10 * count, 10_000), "ten_times_rows": (count, 100_000)}
    results: dict[str, Any] = {}
    for name, (models, rows) in cases.items():
        done = run_jaxcpi([*shadows(models, folder / name), f"--rows={rows}"], folder / f"{name} cache")
        results[name] = {
            "seconds": round(done.seconds, 1),
            "peak_megabytes": round(done.peak_mb),
            "fleet_megabytes": round((folder / name / "weights.safetensors").stat().st_size / 2**20),
        }
        results[name]["times_usual"] = round(done.seconds / results["usual"]["seconds"], 1)
    return results


def memory(count: int, folder: Path) -> dict[str, Any]:
    """Peak memory, and what checkpoints cost: the time that the job waits for them, and that chunks lose to a save.

    The ceiling counts each background save as if it had stopped training, although it mostly waits for a core.
    """
    began, spans = time.perf_counter(), defaultdict(list)
    from jaxcpi.jobs.checkpoints import Checkpoints
    from jaxcpi.jobs.folder import JobFolder
    from jaxcpi.jobs.saver import Saver

    def clock(kind: type, name: str) -> None:
        method = getattr(kind, name)

        def timed(*args: Any) -> Any:
            start = time.perf_counter()
            result = method(*args)
            spans[name].append((start, time.perf_counter()))
            return result

        setattr(kind, name, timed)

    for kind, name in ((Saver, "add"), (Saver, "_write"), (Checkpoints, "replace_by_file"), (JobFolder, "publish")):
        clock(kind, name)
    assert jaxcpi([*shadows(count, folder / "memory"), *SMALL]) == 0
    total, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    seconds = {name: sum(end - start for start, end in own) for name, own in spans.items()}
    waited = sum(seconds.values()) - seconds.get("_write", 0)
    slowed = _slowed([start for start, _ in spans["add"]], spans["_write"])
    return {
        "seconds": round(total, 1),
        "peak_gigabytes": round(peak * (1 if sys.platform == "darwin" else 1024) / 1e9, 2),
        "fleet_gigabytes": round((folder / "memory" / "weights.safetensors").stat().st_size / 1e9, 2),
        "saves": len(spans["_write"]),
        "checkpoint_seconds": {name: round(value, 2) for name, value in seconds.items()},
        "checkpoint_share": round((waited + slowed) / total, 4),
        "checkpoint_share_ceiling": round(sum(seconds.values()) / total, 4),
    }


def _slowed(arrivals: list[float], saves: list[tuple[float, float]]) -> float:
    """How much longer than the others those chunks took that were under way during a save, or came right after."""
    during, others = [], []
    for before, start, end in zip(arrivals, arrivals[1:], arrivals[2:], strict=False):
        (during if any(first < end and before < last for first, last in saves) else others).append(end - start)
    return max(sum(during) - len(during) * statistics.median(others or [0]), 0)


def kills(count: int, folder: Path) -> dict[str, Any]:
    """SIGKILL at random moments until the job ends. A kill costs the time since its last saved model was finished."""
    import numpy as np
    from safetensors.numpy import load_file

    moments, lost, killed = random.Random(0), [], None
    while True:
        line = [sys.executable, "-c", _TALKATIVE, *shadows(count, folder / "killed")]
        with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as job:
            timer = threading.Timer(wait := moments.uniform(3, 22), job.kill)
            end, found, reached = time.monotonic() + wait, 0, {}
            timer.start()
            for text in job.stderr or ():
                if match := re.match(r"(Found|Making shadows:) ([\d,]+)", text):
                    number = int(match[2].replace(",", ""))
                    found, reached[number] = number if match[1] == "Found" else found, time.monotonic()
            timer.cancel()
        if killed is not None and found in killed[1]:
            lost.append(round(killed[0] - killed[1][found], 1))
        elif killed is not None:
            lost.append(0.0 if not killed[1] else None)
        if job.returncode >= 0:
            break
        killed = end, reached
    assert job.returncode == 0
    assert jaxcpi(shadows(count, folder / "unbroken")) == 0
    ours, theirs = (load_file(folder / name / "weights.safetensors") for name in ("killed", "unbroken"))
    return {"seconds_repeated": lost, "identical": all(np.array_equal(ours[name], theirs[name]) for name in theirs)}


def bucket(count: int, folder: Path) -> dict[str, Any]:
    """Two hosts write a fleet to a folder and to an S3 server on loopback, in turn. The server shares their cores."""
    seconds: dict[str, Any] = defaultdict(lambda: defaultdict(list))
    with serving() as server:
        environment = without_clouds(os.environ) | server.environment | {"JAX_NUM_CPU_DEVICES": "1"}
        places = {"folder": str(folder), "bucket": server.make_bucket("fleets")}
        _on_two_hosts(shadows(min(count, 512), folder / "compiling"), environment)
        for turn in range(_TURNS):
            for kind in sorted(places, reverse=turn % 2 == 1):
                began = os.times()
                _on_two_hosts(shadows(count, f"{places[kind]}/{turn}"), environment)
                *cpu, wall = (now - then for now, then in zip(os.times(), began, strict=True))
                seconds["wall"][kind].append(round(wall, 2))
                seconds["cpu, with the server's"][kind].append(round(sum(cpu), 2))
    for own in seconds.values():
        own["ratio"] = [round(ours / theirs, 3) for ours, theirs in zip(own["bucket"], own["folder"], strict=True)]
    return seconds


def _on_two_hosts(words: list[str], environment: dict[str, str]) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        joined = ["--distributed", f"--coordinator=127.0.0.1:{probe.getsockname()[1]}", "--num-processes=2"]
    line = [sys.executable, "-m", "jaxcpi", *words, *joined]
    hosts = [subprocess.Popen([*line, f"--process-id={n}"], env=environment, stdout=subprocess.DEVNULL) for n in (0, 1)]
    assert [host.wait() for host in hosts] == [0, 0]


def archives(count: int, folder: Path) -> dict[str, Any]:
    """The seconds until a file of ``count`` times 10 MB, with too few rows to be refused for those, is refused."""
    import numpy as np

    from jaxcpi.errors import InputError
    from jaxcpi.tables.read import read_table

    numbers = np.random.default_rng(0).integers(10**8, 10**9, (10_000, 100)).tolist()
    texts = {"one row": [numbers[0]] * len(numbers), "random digits": numbers}
    seconds = {}
    for (content, rows), packer in product(texts.items(), (gzip, bz2, lzma)):
        part = packer.compress("".join(",".join(map(str, row)) + "\n" for row in rows).encode())
        with (folder / "archive").open("wb") as file:
            file.writelines([part] * count)
        began = time.perf_counter()
        try:
            read_table(folder / "archive")
        except InputError as error:
            assert "GB unpacked" in str(error), error
            seconds[f"{packer.__name__}, {content}"] = round(time.perf_counter() - began, 1)
    return seconds


def million(count: int, folder: Path) -> dict[str, Any]:
    """Counted, not run: the paper's MLP on Bank Marketing."""
    layers, batch, steps = list(pairwise((51, 32, 16, 2))), 32, 10_000 * 10 // 32
    products = [inputs * outputs for inputs, outputs in layers]
    weights = sum(products) + sum(outputs for _, outputs in layers)
    # Three products per layer, but none for the gradient of the inputs; a dozen operations per weight for Adam.
    operations = 2 * batch * (3 * sum(products) - products[0]) + 12 * weights
    # Adam reads and writes the weights and two moments. The gradient is written and read, the two passes read the
    # weights, and each activation is written and read on the way up and on the way down.
    moved = 4 * (10 * weights + batch * (2 * layers[0][0] + 4 * sum(outputs for _, outputs in layers)))
    return {
        "weights": weights,
        "steps": steps,
        "operations_per_step": operations,
        "bytes_per_step": moved,
        "operations": count * steps * operations,
        "bytes_moved": count * steps * moved,
        "file_bytes": count * 4 * weights,
    }


def main() -> None:
    benchmarks = {
        "growth": (growth, 2000),
        "memory": (memory, 100_000),
        "kills": (kills, 3000),
        "bucket": (bucket, 3000),
        "archives": (archives, 450),
        "million": (million, 1_000_000),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=benchmarks)
    parser.add_argument("--count", type=int)
    parser.add_argument("--folder", type=Path, help="keep the fleets here (default: a temporary folder)")
    args = parser.parse_args()
    run, count = benchmarks[args.benchmark]
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(run(args.count or count, args.folder or Path(folder)), indent=1))


if __name__ == "__main__":
    main()
