"""Where a training step's time goes, by leaving parts of it out. Needs the bench extra.

    python -m benchmarks.step

Without Adam, a step only subtracts its gradient. What is left above the products' limit is their small size, the
activations, and fetching rows.
"""

from typing import Any
from unittest.mock import patch

import jax
import numpy as np
from optax import tree

from benchmarks.fleet import NETWORKS, ROWS, sgemm_rate, step_operations
from benchmarks.output import Row, parser_for, publish
from benchmarks.rivals import BATCH
from benchmarks.timing import timed
from jaxcpi.api.runtime import speed_up
from jaxcpi.data.dataset import Dataset
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet import train
from jaxcpi.fleet.adam import AdamState, adam_step
from jaxcpi.fleet.draw import data_of, make_pool
from jaxcpi.fleet.fleet import train_fleet
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.models.mlp import MLP

_PARTS = ("products at sgemm's rate", "the rest of the gradient", "Adam")


def _plain_step(state: AdamState, grads: Any, number: Any, rate: Any) -> AdamState:
    return state._replace(weights=tree.add_scale(state.weights, -rate, grads))


def microseconds(dataset: Dataset, name: str, update: Any, rounds: int) -> float:
    """Of one model's step, in the fastest round."""
    (hidden, epochs, models), data = NETWORKS[name], data_of(dataset)
    pool, rates = make_pool(data, np.arange(len(dataset.y))), np.linspace(0.3, 0.7, models // 2, dtype=np.float32)
    given = jax.random.key(0), data, pool, rates, Recipe(model=MLP(hidden), rows=ROWS, epochs=epochs)
    jax.clear_caches()
    with patch.object(train, "adam_step", update):
        seconds = min(timed(lambda: train_fleet(*given))[0] for _ in range(1 + rounds))
    return 1e6 * seconds / len(rates) / (ROWS * epochs // BATCH)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--rounds", type=int, default=4)
    args = parser.parse_args()
    speed_up()
    dataset = load_dataset(args.data, Question(secrets=("housing=yes",), label="y"), None)
    rows: list[Row] = []
    for name in ("paper's MLP", "wide MLP"):
        whole, plain = (microseconds(dataset, name, update, args.rounds) for update in (adam_step, _plain_step))
        limit = 1e6 * step_operations((dataset.x.shape[1], *NETWORKS[name][0], 2)) / sgemm_rate()
        shares = np.diff([0, limit, plain, whole]) / whole
        rows.append({"network": name, "µs a step": whole, **dict(zip(_PARTS, shares.tolist(), strict=True))})

    def draw(axes: Any) -> None:
        left = np.zeros(len(rows))
        for part in _PARTS:
            axes.barh([row["network"] for row in rows], own := [row[part] for row in rows], left=left, label=part)
            left += own
        axes.set_xlabel("Share of a step")
        axes.legend()

    publish(args.out, "step", {"A step's parts": rows}, draw)


if __name__ == "__main__":
    main()
