"""For whoever has a GPU or TPU: check jaxcpi's results there against the CPU's, and then time it.

    python -m benchmarks.accelerator

It times fleets of 100 to 100,000 models beside batched PyTorch on the same device, influence steps, and a whole audit.
It needs no data files. A fleet that would not fit the time limit is left out. Without an accelerator it runs small,
and checks the CPU's fast paths against the plain ones. It exits with 1 if a check fails.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jax.sharding import AxisType, Mesh

import jaxcpi
from benchmarks.output import Row, publish, table
from benchmarks.timing import timed
from jaxcpi.attacks.queries import choose_queries
from jaxcpi.attacks.registry import load_attack
from jaxcpi.attacks.views import Viewer, Viewing, fleet_views, noise_seeds, take_views, view_name
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.data.synthetic import loan_book
from jaxcpi.fleet.draw import Data, Pool, data_of, draw_rows, make_pool
from jaxcpi.fleet.fleet import chunk_size, stream_trained, train_fleet
from jaxcpi.fleet.influence import Rows, Solver, influence
from jaxcpi.fleet.mesh import AXIS, select
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.fleet.train import Job, make_members

QUESTION = {"label": "accepts", "secret": "arrears=yes", "seed": 0}
SMALL_AUDIT = {"rows": 512, "epochs": 8, "learning_rate": 0.01, "shadows": 128, "selection": 64, "victims": 256}
_CHECKED_MODELS = 16
_CHECKED_RECIPE = Recipe(rows=256, epochs=2)
_MOST_TORCH_MODELS = 4096


class Sizes(NamedTuple):
    fleets: tuple[int, ...]
    recipe: Recipe
    influence_steps: int
    audit: dict[str, Any]


FULL = Sizes((100, 1_000, 10_000, 100_000), Recipe(), 1024, {})
SMALL = Sizes((100, 1_000), Recipe(rows=512, epochs=2), 16, SMALL_AUDIT)


def on_device(dataset: Dataset) -> tuple[Data, Pool]:
    data = data_of(dataset)
    return data, make_pool(data, np.arange(len(dataset.y)))


def rates_for(models: int) -> np.ndarray:
    return np.linspace(0.3, 0.7, models, dtype=np.float32)


def influence_step(params: Any, data: Data, pool: Pool, recipe: Recipe, solver: Solver, key: Any) -> Any:
    """One step for a swap of 1,000 rows, with the curvature of 256."""

    def rows(key: Any, rate: float, count: int) -> Rows:
        draw = draw_rows(key, data, pool, np.float32([rate]), count)
        return Rows(data.x[draw.index], draw.labels)

    return influence(params, *map(rows, jax.random.split(key, 3), (0.5, 0, 1), (256, 1000, 1000)), recipe, solver)


def difference(ours: Any, theirs: Any) -> float:
    """The distance between two pytrees, relative to the size of the second."""
    one, other = (np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)]) for tree in (ours, theirs))
    return float(np.linalg.norm(one - other) / np.linalg.norm(other))


def checks(dataset: Dataset, frame: pd.DataFrame, mesh: Mesh) -> list[Row]:
    """Each result of the code that jobs use, against the plain pure function on the CPU."""
    recipe, rates, view = _CHECKED_RECIPE, rates_for(_CHECKED_MODELS), load_attack("probes").view
    solver, everyone = Solver(tolerance=1e-3, most_steps=200), np.arange(len(dataset.y))

    def setting() -> tuple[Data, Pool, Any, Any]:
        inside, inputs = dataset.inside(0), dataset.secret_inputs(0)
        queries = choose_queries(np.random.default_rng(0), dataset.x, dataset.y, inside, everyone, inputs)
        return *on_device(dataset), queries, jax.random.key(0)

    with jax.default_device(jax.devices("cpu")[0]):
        data, pool, queries, key = setting()
        fleet = jax.device_get(jax.jit(train_fleet)(key, data, pool, rates, recipe))
        views = jax.device_get(jax.jit(partial(fleet_views, view, recipe.model))(fleet, queries))
        step = jax.device_get(jax.jit(influence_step)(select(fleet, 0), data, pool, recipe, solver, key)[0])
    data, pool, queries, key = setting()
    # Training runs at the device's default precision, which is lower than a CPU's. Here it must match the CPU's.
    with jax.default_matmul_precision("highest"):
        trained = train_fleet(key, data, pool, rates, recipe, mesh=mesh)
    viewing = Viewing(key, Viewer((view,), recipe.model), queries)
    seen = take_views(viewing, fleet, noise_seeds(key, len(rates)), mesh)[view_name(view)]
    steps = jax.jit(jax.vmap(influence_step, (0, *[None] * 5)))(
        select(fleet, slice(2)), data, pool, recipe, solver, key
    )
    ours, theirs = jaxcpi.audit(frame, **QUESTION, **SMALL_AUDIT).to_dict(), audit_on_cpu(frame)
    found = [
        ("Weights, relative difference", difference(trained, fleet), 1e-2),
        ("Views, relative difference", difference(seen, views), 1e-3),
        ("An influence step, relative difference", difference(select(steps[0], 0), step), 1e-2),
        ("An audit's AUC", abs(ours["leak"]["auc"] - theirs["leak"]["auc"]), 0.02),
        ("Audits with another verdict", float(ours["verdict"] != theirs["verdict"]), 0.0),
    ]
    return [{"check": name, "found": value, "allowed": most, "passes": value <= most} for name, value, most in found]


def audit_on_cpu(frame: pd.DataFrame) -> Any:
    """In a process of its own, which sees a single CPU device."""
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in (QUESTION | SMALL_AUDIT).items()]
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "1"}
    with tempfile.TemporaryDirectory() as folder:
        frame.to_parquet(path := Path(folder, "loans.parquet"))
        line = [sys.executable, "-m", "jaxcpi", "audit", str(path), *flags, "--json"]
        done = subprocess.run(line, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"The audit on the CPU failed:\n{done.stderr}")
    return json.loads(done.stdout)


def torch_device(platform: str) -> str | None:
    """PyTorch's name for the same device, if it is installed and can use it."""
    if find_spec("torch") is None:
        return None
    import torch

    if platform == "gpu" and torch.cuda.is_available():
        return "cuda"
    return "cpu" if platform == "cpu" else None


def torch_pace(dataset: Dataset, recipe: Recipe, models: int, device: str) -> float:
    """Seconds a model, in one batch of at most 4,096, without drawing rows. A larger fleet is several such batches."""
    from benchmarks.rivals import torch_batched

    models = min(models, _MOST_TORCH_MODELS)
    draws = np.random.default_rng(0).integers(len(dataset.y), size=(models, recipe.rows), dtype=np.int32)
    workers = (os.cpu_count() or 1) if device == "cpu" else 1
    layout = {"chunk": -(-models // workers), "workers": workers, "threads": 1, "device": device}
    train = partial(torch_batched, dataset.x, dataset.y, hidden=recipe.model.hidden, **layout)
    train(draws[:, :64], epochs=1)
    return timed(lambda: train(draws, epochs=recipe.epochs))[0] / models


def fleets(dataset: Dataset, sizes: Sizes, mesh: Mesh, most_seconds: float) -> Iterator[Row]:
    """jaxcpi's times include drawing the rows and copying the weights to the host."""
    job, rival = Job(jax.random.key(0), *on_device(dataset), sizes.recipe), torch_device(jax.default_backend())
    steps, pace = sizes.recipe.rows * sizes.recipe.epochs // sizes.recipe.batch_size, 0.0

    def training(models: int, size: int) -> Callable[[], Any]:
        return lambda: sum(1 for _ in stream_trained(job, make_members(rates_for(models)), size, mesh))

    for models in sizes.fleets:
        if pace * models > most_seconds:
            yield {"models": models, "note": f"left out, since it would take about {pace * models:,.0f} s"}
            continue
        size = chunk_size(job, mesh, models)
        first, _ = timed(training(min(size, models), size))
        pace = timed(training(models, size))[0] / models
        row = {"models": models, "chunk": size, "compiling and one chunk, s": first, "s": pace * models}
        row["µs a step"] = 1e6 * pace / steps
        if rival is None:
            yield row | {"note": "PyTorch is not installed for this device"}
        else:
            theirs = torch_pace(dataset, sizes.recipe, models, rival)
            yield row | {"PyTorch, µs a step": 1e6 * theirs / steps, "× batched": theirs / pace}


def influence_steps(dataset: Dataset, sizes: Sizes, mesh: Mesh) -> Row:
    (data, pool), key = on_device(dataset), jax.random.key(0)
    model = select(train_fleet(key, data, pool, rates_for(_CHECKED_MODELS), _CHECKED_RECIPE, mesh=mesh), 0)
    arguments = model, data, pool, Recipe(), Solver(), jax.random.split(key, sizes.influence_steps)
    solve = jax.jit(jax.vmap(influence_step, (*[None] * 5, 0)))
    (first, _), (seconds, (_, info)) = (timed(lambda: jax.device_get(solve(*arguments))) for _ in range(2))
    return {
        "steps": sizes.influence_steps,
        "first run, s": first,
        "ms a step": 1e3 * seconds / sizes.influence_steps,
        "solved": int((info.status == 0).sum()),
    }


def whole_audits(frame: pd.DataFrame, sizes: Sizes) -> Iterator[Row]:
    for run in ("first", "again"):
        seconds, report = timed(lambda: jaxcpi.audit(frame, **QUESTION, **sizes.audit).to_dict())
        yield {"run": run, "s": seconds, "victims": report["leak"]["victims"], "verdict": report["verdict"]}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("results"))
    parser.add_argument("--fleet-seconds", type=float, default=180, help="the longest that one fleet may take")
    args = parser.parse_args()
    # JAX would reserve most of a GPU's memory, which PyTorch needs too.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jaxcpi.speed_up()
    on_cpu = jax.default_backend() == "cpu"
    # PyTorch gets one accelerator, or all cores, and so do the fleets. The audits get every device.
    mesh = Mesh(np.array(jax.devices() if on_cpu else jax.devices()[:1]), (AXIS,), axis_types=(AxisType.Auto,))
    sizes, frame = (
        SMALL if on_cpu else FULL,
        loan_book(np.random.default_rng(0), 12_000 if on_cpu else 45_000, effect=2.0),
    )
    dataset = load_dataset(frame, Question(secrets=(QUESTION["secret"],), label=QUESTION["label"]), None)
    checked = checks(dataset, frame, mesh)
    if not all(row["passes"] for row in checked):
        print(f"{table(checked)}\n\nThis device's results differ from the CPU's, so nothing was timed.")
        return 1
    timings = list(fleets(dataset, sizes, mesh, args.fleet_seconds))
    tables = {
        "Device": [{"kind": jax.devices()[0].device_kind, "devices": jax.device_count(), "inputs": dataset.x[0].size}],
        "Against the CPU": checked,
        "Fleets": timings,
        "Influence steps": [influence_steps(dataset, sizes, mesh)],
        "A whole audit": list(whole_audits(frame, sizes)),
    }

    def draw(axes: Any) -> None:
        for column, label in (("µs a step", "jaxcpi"), ("PyTorch, µs a step", "Batched PyTorch")):
            if rows := [row for row in timings if column in row]:
                axes.loglog([row["models"] for row in rows], [row[column] for row in rows], "o-", label=label)
        axes.set(xlabel="Models", ylabel="µs a model's step")
        axes.legend()

    publish(args.out, "accelerator", tables, draw)
    return 0


if __name__ == "__main__":
    sys.exit(main())
