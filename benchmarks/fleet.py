"""Fleet training on Bank Marketing, beside the other ways to train many models. Needs the bench extra.

    python -m benchmarks.fleet

Rivals are timed at their steady pace, without start-up, reading or drawing rows. jaxcpi is timed that way too, and
as a whole process.
"""

import os
import tempfile
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcpi
from benchmarks import rivals
from benchmarks.output import BANK_FLAGS, Row, parser_for, publish
from benchmarks.process import run_jaxcpi
from benchmarks.timing import timed, without_compiling
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.cpu.kernel import tile_products
from jaxcpi.fleet.draw import draw_rows, make_data, make_pool
from jaxcpi.fleet.fleet import train_fleet
from jaxcpi.fleet.gradients import logits_of
from jaxcpi.fleet.mesh import select
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.models.mlp import MLP
from jaxcpi.verdict.auc import auc

# The hidden layers, the epochs, and how many models a batched trainer gets. Fewer epochs only shorten the run.
NETWORKS = {"paper's MLP": ((32, 16), 10, 512), "logistic": ((), 3, 1024), "wide MLP": ((256, 128), 1, 128)}
LOOPED, ROWS, SCORED = 3, 10_000, 8


def sgemm_rate() -> float:
    """Floating-point operations per second in a large product, on every core."""
    matrix = np.ones((2048, 2048), np.float32)
    return 2 * 2048**3 / min(timed(lambda: matrix @ matrix)[0] for _ in range(6))


def step_operations(widths: tuple[int, ...]) -> int:
    """Products for the forward pass, the weights' gradients, and the errors of all but the first layer."""
    sizes = [inputs * outputs for inputs, outputs in pairwise(widths)]
    return 2 * rivals.BATCH * (3 * sum(sizes) - sizes[0])


def steady(dataset: Dataset, hidden: tuple[int, ...], epochs: int, models: int) -> Iterator[Row]:
    order = np.random.default_rng(0).permutation(len(dataset.y))
    test, data = order[:5000], make_data(dataset.x, dataset.y, dataset.cell)
    pool, rates = make_pool(data, order[5000:]), np.linspace(0.3, 0.7, models, dtype=np.float32)
    recipe, steps = Recipe(model=MLP(hidden), rows=ROWS, epochs=epochs), ROWS * epochs // rivals.BATCH

    def row(way: str, seconds: float, scorers: list[rivals.Scorer]) -> Row:
        aucs = [auc(np.asarray(score(dataset.x[test])), dataset.y[test] == 1) for score in scorers[:SCORED]]
        return {"way": way, "µs a step": 1e6 * seconds / len(scorers) / steps, "task AUC": float(np.mean(aucs))}

    def ours(model: int, x: np.ndarray) -> np.ndarray:
        return np.diff(logits_of(recipe.model, select(fleet, model), x))[:, 0]

    keys = jax.random.split(jax.random.key(0), models)
    draws = np.array(jax.vmap(lambda key, rate: draw_rows(key, data, pool, rate[None], ROWS).index)(keys, rates))
    x, y, cores = dataset.x, dataset.y, os.cpu_count() or 1
    yield row("PyTorch loop", *timed(lambda: rivals.torch_loop(x, y, draws[:LOOPED], hidden, epochs)))
    yield row("scikit-learn", *timed(lambda: rivals.sklearn_loop(x, y, draws[:LOOPED], hidden, epochs)))
    layouts = [
        {"chunk": chunk, "workers": workers, "threads": cores // workers}
        for chunk in (models // 8, models // 2)
        for workers in {1, cores}
    ]
    best = min(layouts, key=lambda way: timed(lambda: rivals.torch_batched(x, y, draws[:, :2000], hidden, 1, **way))[0])
    yield row("batched PyTorch", *timed(lambda: rivals.torch_batched(x, y, draws, hidden, epochs, **best)))

    seconds, compiling, fleet = without_compiling(train_fleet, jax.random.key(0), data, pool, rates, recipe)
    scorers = [partial(ours, model) for model in range(models)]
    yield row("jaxcpi", seconds, scorers) | {"compile s": compiling}
    yield {"way": "sgemm limit", "µs a step": 1e6 * step_operations((x.shape[1], *hidden, 2)) / sgemm_rate()}


def whole_processes(path: str, dataset: Dataset, count: int) -> Iterator[Row]:
    """Their task AUC is on rows that the models could draw, so it runs a little higher."""
    rows = np.random.default_rng(0).permutation(len(dataset.y))[:5000]
    assert dataset.table is not None
    for name, flags in {"jaxcpi shadows": (), f"with --references {count // 5}": ("--references", count // 5)}.items():
        with tempfile.TemporaryDirectory() as folder:
            for run in ("first run", "later run"):
                out, words = Path(folder, run), ("shadows", path, *BANK_FLAGS, "--rows", ROWS, "--epochs", 10, *flags)
                done = run_jaxcpi((*words, "--count", count, "--seed", 0, "--out", out), Path(folder))
                answers = jaxcpi.predict(out, dataset.table.frame.iloc[rows[:1500]])[-SCORED:, :, 1]
                yield {
                    "way": f"{name}, {run}",
                    "µs a step": 1e6 * done.seconds / count / (ROWS * 10 // rivals.BATCH),
                    "task AUC": float(np.mean([auc(model, dataset.y[rows[:1500]] == 1) for model in answers])),
                    "seconds": done.seconds,
                }


def summarize(rounds: list[list[Row]]) -> list[Row]:
    """Each way's medians, their ratios to the rivals', and how far single rounds' ratios lie apart."""
    ways = {same[0]["way"]: same for same in zip(*rounds, strict=True)}
    paces = {way: np.array([row["µs a step"] for row in same]) for way, same in ways.items()}
    loop, batched = paces["PyTorch loop"], paces["batched PyTorch"]
    return [
        {name: way if name == "way" else float(np.median([row[name] for row in same])) for name in same[0]}
        | {
            "× loop": float(np.median(loop) / np.median(paces[way])),
            "× batched": float(np.median(batched) / np.median(paces[way])),
            "worst round": float(min(batched / paces[way])),
            "best round": float(max(batched / paces[way])),
        }
        for way, same in ways.items()
    ]


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--count", type=int, default=2000, help="models in the whole process")
    parser.add_argument("--rounds", type=int, default=5, help="each figure is the median of so many, taken in turn")
    args = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    tile_products()
    dataset = load_dataset(args.data, Question(secrets=("housing=yes",), label="y"), None)
    tables = {}
    for name, (hidden, epochs, models) in NETWORKS.items():
        rounds = []
        for _ in range(args.rounds):
            jax.clear_caches()
            whole = whole_processes(args.data, dataset, args.count) if name == "paper's MLP" else ()
            rounds.append([*steady(dataset, hidden, epochs, models), *whole])
        tables[name] = summarize(rounds)

    def draw(axes: Any) -> None:
        rows = tables["paper's MLP"]
        axes.bar_label(axes.barh([row["way"] for row in rows], [row["× loop"] for row in rows]), fmt="%.0f×")
        axes.invert_yaxis()
        axes.margins(x=0.1)
        axes.set_xlabel("Models a second, against a PyTorch loop")

    publish(args.out, "fleet", tables, draw)


if __name__ == "__main__":
    main()
