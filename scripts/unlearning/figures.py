"""The paper's Figures 3, 6 to 8, 10 and 11, as SVG files."""

import numpy as np
from matplotlib.figure import Figure

from scripts.unlearning.bench import Bench

_CLASSES = ("low rate", "high rate")


def outputs(bench: Bench, protocol: str, classes: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    figure = Figure(figsize=(5, 3))
    boxes = [chances[classes == value, 1] for chances in (before, after) for value in (0, 1)]
    axes = figure.subplots(subplot_kw={"ylabel": "adversary's output"})
    axes.boxplot(boxes, tick_labels=[f"{name}\n{when}" for when in ("before", "after") for name in _CLASSES])
    _save(figure, bench, f"single {protocol}")


def turns(bench: Bench, protocol: str, classes: np.ndarray, chances: np.ndarray) -> None:
    """``chances`` is [turns, adversaries, victims]."""
    figure = Figure(figsize=(11, 6))
    for value, (by_turn, by_adversary) in enumerate(figure.subplots(2, 2, sharey=True)):
        own = chances[..., classes == value]
        by_turn.boxplot(own.reshape(len(own), -1).T, positions=range(len(own)))
        by_turn.set(xlabel="turns", ylabel=f"output at the {_CLASSES[value]}")
        by_adversary.boxplot(own[-1].T)
        by_adversary.set(xlabel="unseen adversary, after the last turn")
    _save(figure, bench, f"iterative {protocol}")


def heat_maps(bench: Bench, importances: list[np.ndarray]) -> None:
    figure = Figure(figsize=(6, 3))
    for number, (axes, importance) in enumerate(zip(figure.subplots(1, 2), importances, strict=True)):
        axes.imshow(np.abs(importance[:784]).reshape(28, 28), cmap="viridis_r")
        axes.set(title=f"adversary {number + 1}: first 784 weights", xticks=[], yticks=[])
    _save(figure, bench, "lime")


def embedding(bench: Bench, protocol: str, classes: np.ndarray, points: np.ndarray) -> None:
    figure = Figure(figsize=(4, 4))
    axes = figure.subplots()
    for value, name in enumerate(_CLASSES):
        axes.scatter(*points[classes == value].T, s=8, label=name)
    axes.legend()
    _save(figure, bench, f"tsne {protocol}")


def _save(figure: Figure, bench: Bench, name: str) -> None:
    figure.savefig(bench.run.out / f"{name} {bench.name}.svg".replace(" ", "-"), bbox_inches="tight")
