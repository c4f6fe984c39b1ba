"""A report in plain words, for the terminal and the page alike. Callers escape the text for their medium."""

from collections.abc import Mapping
from typing import Any

Report = Mapping[str, Any]

TITLES = {"leaks": "Leaks", "no-leak-found": "No leak found", "inconclusive": "Inconclusive"}


def percent(rate: float) -> str:
    return f"{100 * rate:.3g}%"


def band_text(finding: Report) -> str:
    band = finding["band"]
    if band["worlds"]:
        return " or ".join(map(percent, band["worlds"]))
    return f"between {percent(band['low'])} and {percent(band['high'])}"


def verdict_sentence(report: Report, finding: Report) -> str:
    """The finding in one sentence."""
    model = "a model trained on this data" + ("" if report["defense"] == "none" else f" with {report['defense']}")
    figure = f"the share of rows with {finding['secret']}"
    reach = "weights" if report["settings"]["access"] == "weights" else "answers"
    if finding["verdict"] == "leaks":
        amount = "a little about " if finding["slight"] else ""
        title = "Leaks slightly" if finding["slight"] else "Leaks"
        return f"{title}: {model} gives away {amount}{figure} to anyone who has its {reach}."
    if finding["verdict"] == "no-leak-found":
        return f"No leak found: our attackers could not tell {figure} from the {reach} of {model}."
    if report["proof"]:
        return f"Inconclusive, but protected: {report['defense']} provably hides {figure}, and the audit does not contradict it."
    return f"Inconclusive: this audit can neither show nor rule out that {model} gives away {figure}."


def error_sentence(finding: Report) -> str:
    leak = finding["leak"]
    return (
        f"Knowing only that it is {band_text(finding)}, a blind guess is off by {leak['blind_error_points']:.1f} "
        f"percentage points. The best attacker is off by {leak['error_points']:.1f}."
    )


def utility_sentence(report: Report) -> str:
    utility, before = report["utility"], report["undefended"]["utility"]
    accuracy = f"{percent(utility['accuracy'])}, where always giving the most common answer scores {percent(utility['majority_accuracy'])}"
    if utility["auc"] is None:
        return f"At its task, the model's accuracy is {accuracy}."
    change = "" if report["defense"] == "none" else f", against {before['auc']:.3f} without the defense"
    return f"At its task, the model has an AUC of {utility['auc']:.3f}{change}. Its accuracy is {accuracy}."


def cautions(report: Report) -> list[str]:
    """What a reader must know besides the verdict."""
    lines = []
    for finding in report["secrets"]:
        band, secret = finding["band"], finding["secret"]
        if band["standard"]:
            lines.append(
                f"That the share of {secret} is {band_text(finding)} is not hidden. Set another band with --between."
            )
        if not band["low"] <= finding["rate"] <= band["high"]:
            lines.append(
                f"The true share of {secret}, {percent(finding['rate'])}, is outside the band that was audited."
            )
        if first := finding["first_run"]:
            again = "came again" if finding["verdict"] == "leaks" else "did not come again"
            lines.append(
                f"A first run raised an alarm on {secret} (AUC {first['auc']:.2f}), which {again} on fresh victims."
            )
    for name in report["details"].get("left_out", ()):
        lines.append(f"Rows with {name} are left out of training altogether, because the band reaches a share of 0.")
    if failed := sum(report["details"].get("failed_solves", {}).values()):
        lines.append(f"{failed} of the defense's approximated shadows had a failed solve, and were left out.")
    if report["settings"]["quick"]:
        lines.append("This was a quick run, with fewer and smaller models. Larger models can leak more.")
    return lines


def next_step(report: Report) -> str:
    if report["command"] == "protect":
        if report["model"] is None:
            return "No defense passed, so there is no model to share. Try a narrower band, or `jaxcpi compare`."
        if report["passes"]:
            return "Hand over the model in share/, and nothing else. This report is private."
        return "The model in share/ did not pass, and its card says so. Use --defense equalize for one that does."
    open_ones = [finding["to_settle"] for finding in report["secrets"] if finding["to_settle"]]
    if report["verdict"] == "leaks":
        return "Do not share such a model as it is. `jaxcpi protect`, on the same data and secret, makes one to share."
    if not open_ones:
        return "No action is needed for this figure. The verdict covers these attacks and this way of training."
    need = max(open_ones, key=lambda need: (need["rows"] or 0, need["victims"]))
    if need["needs"] == "models":
        return f"More models would settle it: run again with --victims {need['victims']}."
    return (
        f"More models alone would not settle it. It takes a table of about {need['rows']:,} rows, with --rows "
        f"{report['settings']['rows']} --victims {need['victims']}. `jaxcpi protect` gives a proof with the rows you have."
    )
