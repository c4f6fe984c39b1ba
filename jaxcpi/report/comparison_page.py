"""A comparison as a page, with the frontier of leak against utility."""

from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

from jaxcpi.defenses.registry import DEFENSES
from jaxcpi.report import comparison_text as text
from jaxcpi.report.page import render
from jaxcpi.report.plots import INK, MUTED, SERIES, plot
from jaxcpi.report.text import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "os^DvPX"


def comparison_page(report: Report) -> str:
    described = (
        f"Each defense's {text.utility_name(report)} against the AUC of the {{}} attacker. The table has the figures."
    )
    plots = {
        score: plot(partial(_draw, report, score), described.format(attacker), size=(4.2, 4.4))
        for score, attacker in (("leak", "informed"), ("unaware", "unaware"))
    }
    summaries = {name: entry.summary for name, entry in DEFENSES.items()}
    return render("comparison.html", report=report, text=text, plots=plots, summaries=summaries)


def _draw(report: Report, score: str, axes: "Axes") -> None:
    series: dict[str, list[Report]] = {}
    for trial in report["compared"]:
        series.setdefault(trial["name"] if trial["form"] else trial["defense"], []).append(trial)
    for (name, trials), color, marker in zip(series.items(), cycle(SERIES), cycle(_MARKERS), strict=False):
        color = INK if name == "none" else color
        leaks, uses = [trial[score]["auc"] for trial in trials], [text.utility_of(trial) for trial in trials]
        axes.plot(leaks, uses, marker=marker, color=color, markersize=5, linewidth=0.6, label=name)
        for trial, leak, use in zip(trials, leaks, uses, strict=True):
            axes.hlines(use, *trial[score]["auc_interval"], color=color, linewidth=1, alpha=0.4)
            if trial["utility"]["auc_interval"]:
                axes.vlines(leak, *trial["utility"]["auc_interval"], color=color, linewidth=1, alpha=0.4)
    if score == "leak":
        edge = sorted((t["leak"]["auc"], text.utility_of(t)) for t in report["compared"] if t["on_frontier"])
        axes.step(*zip(*edge, strict=True), where="post", color=MUTED, linestyle="--", linewidth=1, label="frontier")
    tolerance = report["settings"]["tolerance"]
    axes.axvspan(1 - tolerance, tolerance, color=SERIES[2], alpha=0.1, linewidth=0)
    axes.set(xlabel="Attack AUC", ylabel=text.utility_name(report).replace("task", "Task").replace("acc", "Acc"))
    axes.figure.legend(loc="outside lower center", ncols=3, fontsize=8, columnspacing=1, handlelength=1.4)
