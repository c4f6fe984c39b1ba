"""``report.html`` of ``jaxcpi extract``."""

from typing import TYPE_CHECKING

from jaxcpi.report import extraction as text
from jaxcpi.report.page import render
from jaxcpi.report.plots import SERIES, UNAWARE, plot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxcpi.extraction.fidelity import ExtractionResult


def page(result: "ExtractionResult") -> str:
    description = "The copy's agreement with the model, against the number of queries"
    curve = result.headline and plot(lambda axes: _draw(axes, result), description, (4.4, 3.0))
    return render("extraction.html", result=result, found=result.headline, text=text, curve=curve)


def _draw(axes: "Axes", result: "ExtractionResult") -> None:
    for (name, found), color in zip(
        (("Test rows", result.test), ("Held-out queries", result.held_out)), SERIES, strict=False
    ):
        if found is not None:
            axes.plot(result.round_queries, found.curve, marker="o", markersize=3, color=color, label=name)
            axes.vlines(result.round_queries[-1], *found.agreement_interval, color=color)
    if result.headline is not None:
        axes.axhline(result.headline.majority_agreement, color=UNAWARE, linestyle="--", label="Most common answer")
    axes.set(xlabel="Queries", ylabel="Agreement with the model", xlim=(0, None))
    axes.set_ylim(top=min(axes.get_ylim()[1], 1.005))
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    axes.legend(loc="best")
