"""What a reader must know besides the verdict, and what to do next."""

from jaxcpi.report.amounts import amount, band_text, short_figure
from jaxcpi.report.assumptions import UNTESTED
from jaxcpi.report.calibration import large_costs, prior_sentences
from jaxcpi.report.checks import early_stop_notes
from jaxcpi.report.drift import drift_next_step, drift_notes, drift_warnings
from jaxcpi.report.partner import partner_next_step, partner_notes, partner_warnings
from jaxcpi.report.series import series_sentences
from jaxcpi.report.text import Report
from jaxcpi.report.utility import dearest_group, priced, weakness

_NEAR = 1.25


def _unlisted_assumptions(within: str | None, unit: str | None) -> list[str]:
    """What the proof takes for granted about a secret, for a stored report that does not list its assumptions."""
    lines = []
    if unit is not None:
        lines.append(
            f"The proof covers a mean that moves because rows with a high or a low {unit} grow more common. It does "
            f"not cover a shift of every {unit}, and it holds only up to the chance of which rows the table has."
        )
    if within is not None:
        lines.append(
            f"The proof assumes that the number of rows with {within} is public, and that the same figure over all "
            "rows is not: subtracting would give the secret away."
        )
    return lines


def warnings(report: Report) -> list[str]:
    """What could change the decision to hand the model over. It goes on the first screen."""
    differences = report.get("reproduction", {}).get("warnings", ())
    return [
        *_stored_rows(report),
        *differences,
        *report.get("warnings", ()),
        *drift_warnings(report),
        *partner_warnings(report),
        *large_costs(report),
        *weakness(report),
    ]


def _stored_rows(report: Report) -> list[str]:
    share = report.get("share") or {}
    return share["notes"][:1] if share.get("holds_rows") else []


def cautions(report: Report) -> list[str]:
    lines = [*prior_sentences(report), *dearest_group(report), *drift_notes(report), *partner_notes(report)]
    lines += [each["text"] for each in report.get("assumptions", ()) if each["name"] == "further"]
    if unchecked := sum(each["status"] == UNTESTED for each in report.get("assumptions", ())):
        lines.append(
            f"This run did not check {unchecked} of the proof's {len(report['assumptions'])} assumptions. "
            'report.html lists them all, under "What the proof assumes".'
        )
    for finding in report["secrets"]:
        band, secret, figure = finding["band"], finding["secret"], short_figure(finding)
        if band["standard"]:
            lines.append(f"That {figure} is {band_text(finding)} is not hidden. Set another band with --between.")
        if not band["low"] <= finding["rate"] <= band["high"]:
            lines.append(
                f"{figure.replace('the', 'The true', 1)}, {amount(finding['rate'], finding)}, is outside the band that "
                "was audited."
            )
        if report["proof"] and "assumptions" not in report:
            lines += _unlisted_assumptions(finding.get("asked", {}).get("within"), band.get("unit"))
        leak = finding["leak"]
        if leak["auc_interval"][0] > 0.5 and leak["error_points"] > 0.99 * leak["blind_error_points"]:
            lines.append(
                f"The attacker can tell which of two models has {figure.replace('the', 'the higher', 1)}, but did "
                "not turn that into a better estimate. One with more rows could."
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
    if report["settings"]["rows"] > 2 * report["data"]["pools"]["victims"] and not priced(report):
        lines.append(
            "Each audited model drew from a part of the table, and saw those rows several times over. So it is less "
            "accurate than one on the whole table, and a defense that drops rows may cost more than it seems to here."
        )
    for reason in dict.fromkeys((skipped := report.get("skipped_attacks", {})).values()):
        names = ", ".join(name for name, own in skipped.items() if own == reason)
        lines.append(f"Skipped as an attack, since {reason}: {names}.")
    if caveat := report["details"].get("caveat"):
        lines.append(caveat)
    lines += report.get("training_notes", ())
    lines += series_sentences(report.get("series"))
    if report["settings"].get("known_seed"):
        lines.append(
            "The attacker knew the seed of the training, as it would from a fixed one or from the model's file."
        )
    elif report["settings"].get("known_seed") is False and not report["proof"] and report["verdict"] != "leaks":
        lines.append("The attacker did not know the seed of the training. If yours is fixed, add --known-seed.")
    lines += (report.get("share") or {}).get("notes", ())[len(_stored_rows(report)) :]
    lines += early_stop_notes(report)
    if report["settings"]["quick"] and not report["proof"]:
        lines.append("This was a quick run, with fewer and smaller models. Larger models can leak more.")
    return lines


def next_step(report: Report) -> str:
    """Commands and flags are in backticks. It holds none of the user's text."""
    if step := drift_next_step(report) or partner_next_step(report):
        return step
    if report["command"] == "protect":
        return _hand_over(report)
    open_ones = [finding["to_settle"] for finding in report["secrets"] if finding["to_settle"]]
    if report.get("carried"):
        return "Do not share such a model. Fix the cause that is named above, and then run `jaxcpi protect`."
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
        if any(secret["matches"] for secret in report.get("trained", {}).get("secrets", ())):
            return "Check which column that constant belongs to. `jaxcpi protect` makes a model without such a mean."
        return "An audit of this table cannot settle it. `jaxcpi protect` gives a proof, which holds at any size."
    if not open_ones and _smaller(report):
        return (
            f"Nothing was found at this size. For a model on all {report['data']['rows']:,} rows, run again with "
            "`--rows all`, or get a proof from `jaxcpi protect`."
        )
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
    if report.get("over_max_cost"):
        return "Nothing was handed over, because the cost is above `--max-cost`. A narrower band keeps more rows."
    share = report.get("share")
    if not report["passes"]:
        card = ", and its card in `share/` says so" if share else ""
        return f"This model did not pass{card}. Run again with `--defense equalize`, which comes with a proof."
    if share is None:
        return "The protected model is in the result. Nothing was written: give `out=` for a folder to hand over."
    if share.get("holds_rows"):
        return (
            "Do not hand `share/` over unless the buyer may see your customers' rows, which this model stores. "
            "Choose a kind of model that stores none."
        )
    if report.get("warnings"):
        return "Make sure that `--prior` is a public figure. Only then hand over `share/`. Keep this report private."
    if not share["runnable"]:
        return "No model file was written. Serve the estimator that `jaxcpi.protect` returns, through queries only."
    if report["settings"]["access"] == "queries" and not report["proof"]:
        return "Serve the model in `share/` through queries only. Do not hand its files over: no attack has read them."
    return "Hand over the folder `share/`, and nothing else. Keep this report private."


def _smaller(report: Report) -> bool:
    """Whether the audited models are clearly smaller than one on the whole table."""
    return bool(report["settings"]["rows"] * _NEAR < report["data"]["rows"])
