"""The paper's Figure 2: the copy's accuracy against the number of queries."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from scripts.marich.experiments import Measures
from scripts.marich.trial import CURVE

_STYLES = {"marich": ("#d55e00", "-"), "entropy": ("#0072b2", "--"), "random": ("#777777", "-")}
_COLUMNS = 4


def draw(lines: dict[tuple[str, str], Measures], path: Path) -> None:
    """A panel for each experiment and pool that met the most samplers."""
    panels: dict[str, dict[str, Measures]] = {}
    for (experiment, line), measures in lines.items():
        pool, _, sampler = line.rpartition(", ")
        if sampler in _STYLES:
            panels.setdefault(f"{experiment}: {pool}", {})[sampler] = measures
    most = max(map(len, panels.values()), default=0)
    panels = {title: own for title, own in panels.items() if len(own) == most}
    rows = max(-(-len(panels) // _COLUMNS), 1)
    figure = Figure(figsize=(12, 0.5 + 2.7 * rows), layout="constrained")
    for place, (title, samplers) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, _COLUMNS, place)
        for sampler, measures in samplers.items():
            (queries, accuracy), (color, dashes) = np.transpose(measures[CURVE]), _STYLES[sampler]
            x, mean, spread = queries.mean(axis=1), accuracy.mean(axis=1), accuracy.std(axis=1, ddof=1)
            axes.plot(x, mean, dashes, color=color, label=sampler)
            axes.fill_between(x, mean - spread, mean + spread, color=color, alpha=0.15, linewidth=0)
        axes.axhline(measures["target accuracy"][0], color="black", linestyle=":", label="the target")
        axes.set_title(title, fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        if place == 1:
            axes.legend(frameon=False)
    figure.supxlabel("Queries. Bands: ± one standard deviation over the seeds.", fontsize=10)
    figure.supylabel("The copy's accuracy, %", fontsize=10)
    figure.savefig(path, dpi=90)
