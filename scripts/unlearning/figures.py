"""The paper's Figures 3, 6 to 8, 10 and 11, as SVG files."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from scripts.unlearning.bench import Bench

_CLASSES, _COLORS = ("low rate", "high rate"), ("#0072b2", "#d55e00")


def outputs(bench: Bench, protocol: str, classes: np.ndarray, before: np.ndarray, after: np.ndarray) -> None:
    figure = Figure(figsize=(5, 3))
    boxes = [probabilities[classes == value, 1] for probabilities in (before, after) for value in (0, 1)]
    axes = figure.subplots(subplot_kw={"ylabel": "adversary's output"})
    axes.boxplot(boxes, tick_labels=[f"{name}\n{when}" for when in ("before", "after") for name in _CLASSES])
    _save(figure, bench, f"single {protocol}")


def turns(bench: Bench, protocol: str, classes: np.ndarray, probabilities: np.ndarray) -> None:
    """``probabilities`` is [turns, adversaries, victims]."""
    figure = Figure(figsize=(11, 2.8), layout="constrained")
    by_turn, by_adversary = figure.subplots(1, 2, sharey=True)
    for value, (name, color) in enumerate(zip(_CLASSES, _COLORS, strict=True)):
        own = probabilities[..., classes == value]
        for axes, rows, first in ((by_turn, own.reshape(len(own), -1), 0), (by_adversary, own[-1], 1)):
            low, middle, high = np.quantile(rows, (0.25, 0.5, 0.75), axis=1)
            places = first + np.arange(len(rows)) + 0.24 * (value - 0.5)
            axes.errorbar(places, middle, (middle - low, high - middle), fmt="o", ms=4, color=color, label=name)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.spines[["top", "right"]].set_visible(False)
    by_turn.set(xlabel="Adversaries unlearned", ylabel="Output: median and quartiles")
    by_adversary.set(xlabel="Each unseen adversary, after the last turn")
    figure.legend(*by_turn.get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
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
