"""The plots of an audit's page."""

from typing import TYPE_CHECKING

import numpy as np
from markupsafe import Markup

from jaxcpi.report.amounts import amount, noun, short_figure
from jaxcpi.report.plots import DEFENDED, INK, MUTED, SERIES, UNDEFENDED, plot
from jaxcpi.report.text import Report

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
        axes.set_xticks(ticks, labels := [amount(tick, finding) for tick in ticks])
        axes.set_yticks(ticks, labels)
        axes.set(xlabel=f"True {noun(finding)}", ylabel="The attacker's estimate")

    return plot(draw, f"The attacker's estimates against {short_figure(finding)}", (4.0, 2.9))


def sizes_plot(sizes: list[Report], report: Report) -> Markup:
    rows, aucs, full = (
        [each["rows"] for each in sizes],
        np.array([each["auc"] for each in sizes]),
        report["data"]["rows"],
    )
    reach = np.abs(np.transpose([each["auc_interval"] for each in sizes]) - aucs)

    def draw(axes: "Axes") -> None:
        axes.axhspan(0.5, report["settings"]["tolerance"], color=SERIES[2], alpha=0.1, linewidth=0)
        axes.axvline(full, color=MUTED, linewidth=0.8, linestyle=(0, (4, 3)))
        axes.errorbar(rows, aucs, reach, fmt="o-", color=UNDEFENDED, markersize=4, linewidth=1)
        axes.set(xscale="log", xlabel="Training rows of each model", ylabel="Attack AUC")
        axes.set_ylim(min(0.4, (aucs - reach[0]).min()), 1.01)
        ticks = rows + [full] * (full > 2 * rows[-1])
        axes.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        axes.minorticks_off()

    return plot(draw, "The attack AUC against the number of training rows", (4.0, 2.6))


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
