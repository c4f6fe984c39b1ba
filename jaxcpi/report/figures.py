"""The plots of an audit's page."""

from typing import TYPE_CHECKING

import numpy as np
from markupsafe import Markup

from jaxcpi.report.plots import DEFENDED, INK, MUTED, UNDEFENDED, plot
from jaxcpi.report.sentences import Report
from jaxcpi.report.text import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RECORDS = {
    "attacker_belief": ("The attacker's belief in the truth", "The probability that it gives to the right answer."),
    "task_loss": ("The model's loss at its task", "What the race costs. Lower is better."),
    "moved": ("How far the weights moved", "The race ends when they settle."),
    "attacker_correlation": (
        "How well the attacker reads the share",
        "The correlation of its estimates with the truth. The race ends once that is no better than chance.",
    ),
}


def estimates_plot(finding: Report, defended: bool) -> Markup:
    band = finding["band"]
    rates, estimates = (np.array(finding["estimates"][name], float) for name in ("rate", "estimate"))
    low, high = band["low"], band["high"]
    if band["worlds"]:  # All points would lie on a few spots.
        shifts = np.random.default_rng(0).uniform(-0.04, 0.04, (2, len(rates))) * (high - low)
        rates, estimates = rates + shifts[0], estimates + shifts[1]

    def draw(axes: "Axes") -> None:
        axes.plot([low, high], [low, high], color=INK, linewidth=0.8)
        axes.plot([low, high], [(low + high) / 2] * 2, color=MUTED, linewidth=0.8, linestyle=(0, (4, 3)))
        axes.plot(rates, estimates, "o", color=DEFENDED if defended else UNDEFENDED, markersize=3.4, alpha=0.55, mew=0)
        ticks = band["worlds"] or np.linspace(low, high, 5)
        axes.set_xticks(ticks, list(map(percent, ticks)))
        axes.set_yticks(ticks, list(map(percent, ticks)))
        axes.set(xlabel="True share", ylabel="The attacker's estimate")

    return plot(draw, f"The attacker's estimates against the true share of {finding['secret']}", (4.0, 2.9))


def race_plots(outcome: Report) -> list[tuple[str, str, Markup]]:
    """A title, a caption and a plot for each of the arms race's records."""
    records = outcome["history"] if "attacker_belief" in outcome["history"] else outcome["details"]
    return [
        (title, caption, _by_round(records[name], title))
        for name, (title, caption) in _RECORDS.items()
        if isinstance(records.get(name), list)
    ]


def _by_round(values: list[float | None], title: str) -> Markup:
    def draw(axes: "Axes") -> None:
        axes.plot(np.arange(1, len(values) + 1), np.array(values, float), "o-", color=DEFENDED, markersize=4)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        axes.set_xlabel("Round")
        known = [value or 0 for value in values]
        axes.set_ylim(min(0, *known) - 0.03 * (min(known) < 0), 1 if "attacker" in title else 1.2 * max(known) or 1)

    return plot(draw, f"{title}, by round", (3.6, 2.2))
