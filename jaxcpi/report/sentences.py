"""A report in plain words, for the terminal and the page alike. Callers escape the text for their medium."""

from collections.abc import Mapping
from typing import Any

from jaxcpi.report.text import percent

Report = Mapping[str, Any]

TITLES = {"leaks": "Leaks", "no-leak-found": "No leak found", "inconclusive": "Inconclusive"}


def band_text(finding: Report) -> str:
    band = finding["band"]
    if band["worlds"]:
        return " or ".join(map(percent, band["worlds"]))
    return f"between {percent(band['low'])} and {percent(band['high'])}"


def worst_first(report: Report) -> list[tuple[Report, Report]]:
    """Each secret's finding, with that of the undefended control."""
    pairs = zip(report["secrets"], report["undefended"]["secrets"], strict=True)
    order = ("leaks", "inconclusive", "no-leak-found")
    return sorted(pairs, key=lambda pair: (order.index(pair[0]["verdict"]), pair[0]["secret"] != report["secret"]))


def verdict_title(report: Report, finding: Report) -> str:
    if finding["verdict"] == "inconclusive" and report["proof"]:
        return "Inconclusive, but protected"
    return "Leaks slightly" if finding["slight"] else TITLES[finding["verdict"]]


def verdict_claim(report: Report, finding: Report) -> str:
    """What follows the title. It starts in lower case."""
    model = "a model trained " + ("on this data" if report["defense"] == "none" else f"with {_defense(report)}")
    figure = f"the share of rows with {finding['secret']}"
    weights = report["settings"]["access"] == "weights"
    if finding["verdict"] == "leaks":
        reach = "has it" if weights else "can query it"
        return f"{model} gives away {'a little about ' * finding['slight']}{figure} to anyone who {reach}."
    if finding["verdict"] == "no-leak-found":
        return f"no attack could tell {figure} from {'' if weights else 'the answers of '}{model}."
    if report.get("unread") or report.get("carried"):
        return f"{model} holds something that no attack can see, so it may give away {figure}."
    if report["proof"]:
        return f"{_defense(report)} provably hides {figure}, and the audit does not contradict it."
    return f"this audit can neither show nor rule out that {model} gives away {figure}."


def _defense(report: Report) -> str:
    return "your defense" if report["defense"] == "custom" else f"the {report['defense']} defense"


def verdict_sentence(report: Report, finding: Report) -> str:
    return f"{verdict_title(report, finding)}: {verdict_claim(report, finding)}"


def points(error: float, finding: Report) -> str:
    """An error in percentage points, with a second decimal where the band is narrow."""
    return f"{error:.{1 if finding['leak']['blind_error_points'] >= 3 else 2}f}"


def error_sentence(finding: Report) -> str:
    leak = finding["leak"]
    return (
        f"The attacker's estimate is off by {points(leak['error_points'], finding)} percentage points on average. "
        f"A blind guess, knowing only that the share is {band_text(finding)}, is off by "
        f"{points(leak['blind_error_points'], finding)}."
    )


def causes(report: Report, finding: Report) -> list[str]:
    """What the verdict rests on besides the attacks' AUC."""
    lines = []
    if statement := finding.get("statement"):
        mirror = " It leaves a choice between two shares, which the attack AUC does not show." * statement["two_sided"]
        lines.append(f"One stored number gives the share away: {statement['name']}.{mirror}")
    if finding["secret"] == report["secret"]:
        lines += report.get("carried", ())
        if unread := report.get("unread"):
            lines.append(
                f"No attack reads {unread[0]}" + f", or {len(unread) - 1} more parts" * (len(unread) > 1) + "."
            )
    return lines


def utility_sentence(report: Report) -> str:
    utility, before = report["utility"], report["undefended"]["utility"]
    accuracy = (
        f"{utility['accuracy']:.1%}, where always giving the most common answer scores "
        f"{utility['majority_accuracy']:.1%}"
    )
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
        leak = finding["leak"]
        if leak["auc_interval"][0] > 0.5 and leak["error_points"] > 0.99 * leak["blind_error_points"]:
            lines.append(
                f"The attacker can tell which of two models has the higher share of {secret}, but did not turn that "
                "into a better estimate. One with more rows could."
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
    if report["settings"]["access"] == "queries" and not report["proof"] and report["verdict"] != "leaks":
        lines.append("The attacker saw only answers. Someone who has the model's file may learn more.")
    if report["settings"]["rows"] > 2 * report["data"]["pools"]["victims"]:
        lines.append(
            "The table is small, so the audited models saw their rows several times over. They are less accurate than "
            "a model trained on the whole table, and a defense that drops rows may cost more than it seems to here."
        )
    if caveat := report["details"].get("caveat"):
        lines.append(caveat)
    lines += report.get("training_notes", ())
    if report["settings"].get("known_seed"):
        lines.append(
            "The attacker knew the seed of the training, as it would from a fixed one or from the model's file."
        )
    elif report["settings"].get("known_seed") is False and not report["proof"] and report["verdict"] != "leaks":
        lines.append("The attacker did not know the seed of the training. If yours is fixed, add --known-seed.")
    lines += (report.get("share") or {}).get("notes", ())
    if report["settings"]["quick"]:
        lines.append("This was a quick run, with fewer and smaller models. Larger models can leak more.")
    return lines


def next_step(report: Report) -> str:
    """Commands and flags are in backticks. It holds none of the user's text."""
    if report["command"] == "protect":
        return _hand_over(report)
    open_ones = [finding["to_settle"] for finding in report["secrets"] if finding["to_settle"]]
    if report.get("carried"):
        return "Do not share such a model. Mend what is named above, and then run `jaxcpi protect`."
    if report["verdict"] == "leaks":
        return "Do not share such a model as it is. `jaxcpi protect`, on the same data and secret, makes one to share."
    if report["passes"] and report["defense"] != "none":
        return "The defense holds. Run `jaxcpi protect` with it to get a model to share."
    if report.get("unread") and not any(secret["matches"] for secret in report.get("trained", {}).get("secrets", ())):
        return (
            "`jaxcpi protect` gives a proof, which covers every part. If outsiders get only the model's answers, "
            "run again with `--access queries`."
        )
    if not open_ones and not report["passes"]:
        return "Check which column that constant belongs to. `jaxcpi protect` makes a model that holds no such mean."
    if not open_ones:
        return "No action is needed for this figure. The verdict covers these attacks and this way of training."
    need = max(open_ones, key=lambda need: (need["rows"] or 0, need["victims"]))
    if need["needs"] == "models":
        return f"More models would settle it: run again with `--victims {need['victims']}`."
    return (
        f"More models alone would not settle it. It takes a table of about {need['rows']:,} rows, with `--rows "
        f"{report['settings']['rows']} --victims {need['victims']}`. `jaxcpi protect` gives a proof with the rows "
        "that you have."
    )


def _hand_over(report: Report) -> str:
    if report["model"] is None:
        return "No defense passed, so there is no model to share. Try a narrower band, or `jaxcpi compare`."
    share = report.get("share")
    if not report["passes"]:
        card = ", and its card in `share/` says so" if share else ""
        return f"This model did not pass{card}. Run again with `--defense equalize`, which comes with a proof."
    if share is None:
        return "The protected model is in the result. Nothing was written: give `out=` for a folder to hand over."
    if not share["runnable"]:
        return "No model file was written. Serve the estimator that `jaxcpi.protect` returns, through queries only."
    if report["settings"]["access"] == "queries" and not report["proof"]:
        return "Serve the model in `share/` through queries only. Do not hand its files over: no attack has read them."
    return "Hand over the folder `share/`, and nothing else. Keep this report private."


def model_text(settings: Report) -> str:
    if settings["hidden"] is None:
        return str(settings.get("estimator") or settings["model"])
    if not settings["hidden"] and settings["model"] == "MLP":
        return "logistic regression"
    return f"{settings['model']} with hidden layers of {' and '.join(map(str, settings['hidden']))}"
