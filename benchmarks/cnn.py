"""Fleets of CNNs on UTKFace, beside a PyTorch loop and beside Flax's own convolution. Needs the bench extra.

python -m benchmarks.cnn
"""

import os
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
import torch

from benchmarks.output import Row, parser_for, publish
from benchmarks.rivals import BATCH, torch_train
from benchmarks.timing import timed, without_compiling
from jaxcpi.data.groups import Question
from jaxcpi.data.loading import load_dataset
from jaxcpi.fleet.draw import make_data, make_pool
from jaxcpi.fleet.fleet import train_fleet
from jaxcpi.fleet.gradients import logits_of
from jaxcpi.fleet.mesh import select
from jaxcpi.fleet.recipe import Recipe
from jaxcpi.models.cnn import CNN

ROWS, EPOCHS, TESTED, SCORED = 2048, 3, 1000, 4


class Grouped(nn.Module):
    """The same network from ``nn.Conv``, which ``vmap`` turns into a grouped convolution."""

    @nn.compact
    def __call__(self, x: jax.Array) -> jax.Array:
        x = x[..., None]
        for channels in CNN.channels:
            x = nn.relu(nn.max_pool(nn.Conv(channels, (3, 3), padding="VALID")(x), (2, 2), (2, 2)))
        return nn.Dense(2)(nn.relu(nn.Dense(CNN.hidden[0])(x.reshape(len(x), -1))))


def torch_model(x: torch.Tensor, y: torch.Tensor) -> torch.nn.Module:
    layers = [(torch.nn.LazyConv2d(width, 3), torch.nn.MaxPool2d(2), torch.nn.ReLU()) for width in CNN.channels]
    head = (torch.nn.Flatten(), torch.nn.LazyLinear(CNN.hidden[0]), torch.nn.ReLU(), torch.nn.LazyLinear(2))
    model = torch.nn.Sequential(*(part for layer in (*layers, head) for part in layer))
    model(x[:1])
    torch_train(model, x, y, EPOCHS)
    return model


def main() -> None:
    parser = parser_for(__doc__)
    parser.set_defaults(data=str(Path(os.environ.get("JAXCPI_DATA", "."), "utkface_32_grey.npz")))
    args = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    dataset = load_dataset(args.data, Question(secrets=("race=0",), label="gender"), None)
    generator = np.random.default_rng(0)
    test, rest = np.split(generator.permutation(len(dataset.y)), [TESTED])

    def row(way: str, seconds: float, models: int, logits: list[Any]) -> Row:
        accuracy = np.mean([np.argmax(np.asarray(each), axis=1) == dataset.y[test] for each in logits])
        return {"way": way, "µs a step": 1e6 * seconds / models / (ROWS * EPOCHS // BATCH), "accuracy": float(accuracy)}

    x, y = torch.tensor(dataset.x[:, None]), torch.tensor(dataset.y).long()
    draws = generator.choice(rest, (SCORED, ROWS))
    torch_model(x[:BATCH], y[:BATCH])
    seconds, models = timed(lambda: [torch_model(x[draw], y[draw]) for draw in draws])
    rows = [row("PyTorch loop", seconds, SCORED, [model(x[test]).detach() for model in models])]

    data = make_data(dataset.x, dataset.y, dataset.cell)
    for way, model, count in (("nn.Conv under vmap", Grouped(), SCORED), ("jaxcpi", CNN(), 32)):
        plan = np.full(count, dataset.groups[0].rate), Recipe(model=model, rows=ROWS, epochs=EPOCHS)
        seconds, compiling, fleet = without_compiling(
            train_fleet, jax.random.key(0), data, make_pool(data, rest), *plan
        )
        logits = [logits_of(model, select(fleet, number), dataset.x[test]) for number in range(SCORED)]
        rows.append(row(way, seconds, count, logits) | {"compile s": compiling})
    for each in rows:
        each["× loop"] = rows[0]["µs a step"] / each["µs a step"]

    def draw(axes: Any) -> None:
        axes.bar_label(axes.barh([each["way"] for each in rows], [each["× loop"] for each in rows]), fmt="%.1f×")
        axes.set_xlabel("CNNs a second, against a PyTorch loop")

    publish(args.out, "cnn", {"CNN": rows}, draw)


if __name__ == "__main__":
    main()
