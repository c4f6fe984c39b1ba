"""A survey as JSON's plain values, as text with a ranked plot for a terminal, and as a page."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import jaxcpi
from jaxcpi.report.amounts import amount
from jaxcpi.report.document import FORMAT, plain
from jaxcpi.report.terminal import aligned, auc_text, wrapped
from jaxcpi.report.text import Report, printable

if TYPE_CHECKING:
    from markupsafe import Markup
    from matplotlib.axes import Axes

    from jaxcpi.study.survey import SurveyResult

_MODELS = {
    "logistic": "logistic regression",
    "multiclass": "multiclass logistic regression",
    "ridge": "ridge regression",
}
_TRACK, _LONGEST_NAME, _MOST_PLOTTED, _MOST_SKIPPED = 21, 32, 60, 3

SCOPE = (
    "This speaks for the weights of a linear model alone, against an attacker who knows what such rows look like. A "
    "scaler or a tree states more, often a figure outright, so no figure is safe because it ranks low here."
)


def survey_report(result: "SurveyResult") -> dict[str, Any]:
    fields = asdict(result) | {"skipped": [each._asdict() for each in result.skipped]}
    return plain({"format": FORMAT, "command": "survey", **fields, "version": jaxcpi.__version__})  # type: ignore[no-any-return]


def headline(report: Report) -> str:
    leaking, count = sum(each["leaks"] for each in report["figures"]), len(report["figures"])
    model = f"a {_MODELS[report['model']]} on {report['rows']:,} rows"
    if not count:
        return f"No figure could be surveyed for {model}."
    if count == 1:
        figure = report["figures"][0]["figure"]
        return f"The weights of {model} leak {figure}." if leaking else f"No leak of {figure} is shown for {model}."
    if not leaking:
        return f"No leak is shown for any of {count} figures, in the weights of {model}."
    return f"The weights of {model} leak {leaking} of {count} figures."


def explanations(report: Report) -> list[str]:
    lines = [
        "The AUC is the best linear attacker's, for telling the band's upper half from its lower half: 0.5 is a coin "
        f"flip. The intervals allow for the table's {report['table_rows']:,} rows, and all hold at once with "
        f"{report['confidence']:.0%} confidence. A figure leaks if its interval lies above 0.5, and the ranking goes "
        "by the interval's lower end. An interval that starts at 0.5 does not rule a leak out."
    ]
    if any(each["band_assumed"] for each in report["figures"]):
        lines.append(
            "Bands with a * are assumed: for a share the standard one that holds it, and for a mean up to 0.4 standard "
            "deviations to each side. A narrower band leaks less. Set your own with `--secret` and `--between`."
        )
    for each in report["figures"]:
        if not each["band"]["low"] <= each["rate"] <= each["band"]["high"]:
            lines.append(f"The true value of {each['secret']}, {value_text(each)}, is outside its band.")
    return lines


def band_cell(figure: Report) -> str:
    low, high = (amount(figure["band"][end], figure) for end in ("low", "high"))
    return f"{low} to {high}{'*' if figure['band_assumed'] else ''}"


def value_text(figure: Report) -> str:
    return amount(figure["rate"], figure)


NEXT_STEP = "`jaxcpi audit` tests a figure on your own kind of model, and `jaxcpi protect` hides it."


def survey_text(report: Report) -> str:
    return "\n".join(printable(line).rstrip() for line in _lines(report))


def _lines(report: Report) -> Iterator[str]:
    yield from (*wrapped(headline(report)), *wrapped(SCOPE), "")
    if report["figures"]:
        rows = [["figure", "value", "band", "attack AUC", "0.5".ljust(_TRACK - 1) + "1"]]
        for each in report["figures"]:
            rows.append([_short(each["secret"]), value_text(each), band_cell(each), auc_text(each), _track(each)])
        yield from (*aligned(rows), "")
    skipped = [f"{each['secret']} is skipped. {each['reason']}" for each in report["skipped"][:_MOST_SKIPPED]]
    if (more := len(report["skipped"]) - _MOST_SKIPPED) > 0:
        skipped.append(f"{more:,} more are skipped. --json lists them all.")
    for note in (*explanations(report), *skipped, *report["notices"]):
        yield from wrapped(f"Note: {note}", "  ")
    yield from wrapped(f"Next: {NEXT_STEP}", "  ")


def _short(name: str) -> str:
    """A long name keeps its end, where the category is."""
    name = printable(name)
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 3]}...{name[-half:]}"


def _track(figure: Report) -> str:
    """The estimate as ``o`` within its interval, which is drawn with ``=`` for a leak and otherwise with ``-``."""
    low, high, point = (round((each - 0.5) * 2 * (_TRACK - 1)) for each in (*figure["auc_interval"], figure["auc"]))
    cells = [("=" if figure["leaks"] else "-") if low <= place <= high else " " for place in range(_TRACK)]
    cells[point] = "o"
    return "".join(cells)


def survey_page(report: Report) -> str:
    from jaxcpi.report.page import render

    return render(
        "survey.html",
        report=report,
        headline=headline(report),
        scope=SCOPE,
        next_step=NEXT_STEP,
        explanations=explanations(report),
        plot=_ranked_plot(report["figures"][:_MOST_PLOTTED]) if report["figures"] else None,
        band_cell=band_cell,
        value_text=value_text,
    )


def _ranked_plot(figures: list[Report]) -> "Markup":
    from jaxcpi.report.plots import UNAWARE, UNDEFENDED, plot

    def draw(axes: "Axes") -> None:
        colors, places = [UNDEFENDED if each["leaks"] else UNAWARE for each in figures], range(len(figures))
        lows, highs = zip(*(each["auc_interval"] for each in figures), strict=True)
        axes.hlines(places, lows, highs, colors=colors, linewidth=2)
        axes.scatter([each["auc"] for each in figures], places, s=16, c=colors, zorder=3, clip_on=False)
        axes.set_yticks(places, [_short(each["secret"]) for each in figures], fontsize=8.5)
        axes.set(xlim=(0.5, 1), ylim=(len(figures) - 0.5, -0.5), xlabel="Attack AUC")
        axes.xaxis.tick_top()
        axes.xaxis.set_label_position("top")
        axes.tick_params(length=0)

    return plot(
        draw, "Each figure's attack AUC with its interval, the surest leak first", (4.5, 0.7 + 0.17 * len(figures))
    )
