"""The test of drift and the revealing public figures, in words and as a plot. Older reports have neither."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from markupsafe import Markup

from jaxcpi.report.amounts import amount, figure, noun, points
from jaxcpi.report.plots import DEFENDED, INK, plot
from jaxcpi.report.text import Report, printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 5
_LONGEST_TICK = 12


def drift_assumption(report: Report) -> tuple[str, str]:
    """Whether each side looks the same whatever the secret is: ``held``, ``failed`` or ``untested``, and why."""
    if drift := report.get("drift"):
        return drift["status"], drift_sentence(report, drift)
    sentence = "The audit's tables are resampled from yours, which makes this true by construction."
    if column := report.get("suggested_across"):
        return "untested", f"{sentence} To test it on your table's own slices, add --across {column!r}."
    return "untested", f"{sentence} If your table has a column of periods or branches, --across COL tests it."


def public_figures_assumption(report: Report) -> tuple[str, str]:
    """Whether no revealing figure of the whole table is public. jaxcpi can only say which ones those are."""
    sentence = "jaxcpi cannot know what you publish."
    if figures := report.get("revealing_figures"):
        columns = _listed(list(dict.fromkeys(each["column"] for each in figures)))
        return "untested", f"{sentence} Keep the table's means and shares of {columns} private: they reveal the secret."
    if figures is None:
        return "untested", sentence
    return "untested", f"{sentence} No single input's mean or share reveals the secret, but several together may."


def drift_of(report: Report, finding: Report) -> Report | None:
    """The test of one secret, if ``--across`` was given."""
    tests = report.get("drift", {}).get("secrets", ())
    return next((each for each in tests if each["secret"] == finding["secret"]), None)


def leaks_by_drift(report: Report, finding: Report) -> bool:
    """Whether the verdict is ``leaks`` for the drift alone: the attacks on resampled tables found nothing."""
    test = drift_of(report, finding)
    attacks_failed = finding["leak"]["auc_interval"][0] <= 0.5 and not finding.get("statement")
    return finding["verdict"] == "leaks" and test is not None and test["status"] == "failed" and attacks_failed


def drift_claim(report: Report, finding: Report) -> str:
    """What follows the title where ``leaks_by_drift``."""
    return (
        f"the rows themselves change with {figure(finding)}, so someone who has similar tables can read it from the "
        "training rows, and a model passes that on."
    )


def drift_causes(report: Report, finding: Report) -> list[str]:
    """What goes under the verdict, if the drift is real."""
    test = drift_of(report, finding)
    if test is None or test["status"] != "failed" or finding["verdict"] != "leaks":
        return []
    lines = [drift_sentence(report, test)]
    if report["defense"] == "equalize":
        lines.append(
            "The proof still covers the counts: the model does not tell how many rows of each kind the table has. It "
            "does not cover what those rows look like. The figures of the audit's attacks come from resampled tables, "
            "which have no drift, so they do not show this leak."
        )
    return lines


def drift_warnings(report: Report) -> list[str]:
    """For the first screen: a test that was asked for and settled nothing."""
    tests = report.get("drift", {}).get("secrets", ())
    return [drift_sentence(report, each) for each in tests if each["status"] == "untested"]


def drift_notes(report: Report) -> list[str]:
    """For the terminal, which shows no list of assumptions."""
    lines = [
        drift_sentence(report, each) for each in report.get("drift", {}).get("secrets", ()) if each["status"] == "held"
    ]
    if report["proof"] and (column := report.get("suggested_across")):
        lines.append(f"The proof assumes that the rows do not drift with the secret. --across {column!r} tests that.")
    if report["proof"] and (figures := report.get("revealing_figures")):
        first, finding = figures[0], _finding(report, figures[0])
        lines.append(
            f"Do not publish {first['figure']}. With the model, it gives {figure(finding)} to within about "
            f"{error_text(first['error_points'], finding)}. The report's page lists all such figures."
        )
    return lines


def drift_next_step(report: Report) -> str | None:
    """None unless the drift is real. It holds none of the user's text."""
    if report.get("drift", {}).get("status") != "failed":
        return None
    step = (
        "Do not share such a model as protected. Make the mean of what drifts a further secret on each side, with "
        "`--within`, or leave the drifting columns out with `--drop`. Then run again with `--across`. For a default "
        "rate, docs/drift.md shows the remedy that works best."
    )
    if report["command"] == "protect" and report["model"] is None:
        return f"{step} To get the model in spite of the drift, marked as leaking, add `--defense equalize`."
    return step


def drift_sentence(report: Report, test: Report) -> str:
    drift, secret = report["drift"], figure(_finding(report, test))
    slices = slices_text(drift)
    if test["status"] == "failed":
        return (
            f"The rows drift with the secret. Across {slices}, an attacker reads {secret} from equalized rows, at "
            f"{_score(test)}. It is carried by {_listed(test['columns'])}."
        )
    if test["status"] == "held":
        return (
            f"No drift was found. Across {slices}, an attacker could not read {secret} from equalized rows: "
            f"{_score(test)}. A drift too weak to show in slices of {test['rows']:,} rows may still show in the whole."
        )
    if test["reason"] == "few-slices":
        return (
            f"Drift is untested: {drift['across']} gives {len(drift['slices'])} slices with enough rows on both sides "
            f"of the secret, and the test needs 12. Try a finer column, such as a date."
        )
    if test["reason"] == "steady-secret":
        return f"Drift is untested: across {slices}, {secret} barely varies, so there is nothing to read."
    if test["reason"] == "no-columns":
        return f"Drift is untested: no input column varies once {secret} is equalized."
    return (
        f"Drift can be neither shown nor ruled out. Across {slices}, an attacker reads {secret} from equalized rows "
        f"at {_score(test)}. That may be chance, or trends that merely coincide. Look at {_listed(test['suspects'])}."
    )


def slices_text(drift: Report) -> str:
    count, unit = len(drift["slices"]), drift["unit"]
    return f"{count} {'slice' if unit in ('value', 'run', 'range') else unit}s of {drift['across']}"


def error_text(error: float, finding: Report) -> str:
    return f"{error:.2g} points" if noun(finding) == "share" else points(error, finding)


def figure_rows(report: Report) -> list[tuple[str, str, str, str]]:
    """Each revealing figure, its secret, the error that it leaves, and a blind guess's."""
    return [
        (
            each["figure"],
            each["secret"],
            *(error_text(each[name], _finding(report, each)) for name in ("error_points", "blind_error_points")),
        )  # type: ignore[misc]
        for each in report.get("revealing_figures", ())
    ]


def slices_plot(report: Report, test: Report) -> Markup:
    finding, names = _finding(report, test), report["drift"]["slices"]

    def draw(axes: "Axes") -> None:
        axes.plot(test["values"], "o-", color=INK, linewidth=0.9, markersize=2.6, label=f"True {noun(finding)}")
        if test["estimates"]:
            axes.plot(test["estimates"], "o", color=DEFENDED, markersize=3.6, mew=0, label="Attacker's estimate")
        ticks = np.unique(np.linspace(0, len(names) - 1, 4).round().astype(int))
        axes.set_xticks(ticks, [printable(names[tick])[:_LONGEST_TICK] for tick in ticks])
        axes.yaxis.set_major_formatter(lambda value, _: amount(value, finding))
        axes.set_xlabel(printable(report["drift"]["across"])[: 4 * _LONGEST_TICK])
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0.2)

    return plot(draw, f"{figure(finding)} in each slice, and the attacker's estimate of it", (4.4, 2.9))


def _finding(report: Report, about: Report) -> Report:
    return next(each for each in report["secrets"] if each["secret"] == about["secret"])


def _score(test: Report) -> str:
    low, high = test["auc_interval"]
    score = f"AUC {test['auc']:.2f} ({low:.2f} to {high:.2f}, p = {test['p_value']:.2g})"
    if test["auc_with_trends"] > test["auc"] + 0.05:
        return f"{score} with trends removed, and {test['auc_with_trends']:.2f} with them"
    return score


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more columns"]
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]
