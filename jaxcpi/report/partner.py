"""A partner who knows or wrote some rows, and the privacy of single rows, in words and as a plot.

Older reports have neither.
"""

from typing import TYPE_CHECKING

from markupsafe import Markup

from jaxcpi.report.amounts import figure, noun, points
from jaxcpi.report.plots import DEFENDED, MUTED, plot
from jaxcpi.report.text import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

PARTNER_ATTACKS = {
    "known-rows": "A partner tests which of the rows that it knows were trained on",
    "flipped-labels": "A partner wrote rows with wrong labels, and reads the model's confidence on them",
    "flipped-subgroup": "The same, in a narrow part of the group",
    "marked-rows": "A partner wrote rows with an odd value, and counts them in the model",
}


def partner_decides(finding: Report) -> bool:
    """Whether the verdict is ``leaks`` or ``inconclusive`` only because of the partner."""
    partner = finding.get("partner")
    if not partner or partner["outsider_verdict"] == "leaks" or partner["verdict"] == "no-leak-found":
        return False
    return bool(finding["leak"]["attack"] == partner["attack"])


def who(partner: Report) -> str:
    return f"a partner who {'knows' if partner['attack'] == 'known-rows' else 'wrote'} {partner['rows']:,} of the rows"


def partner_claim(finding: Report, model: str) -> str:
    """What follows the title where ``partner_decides``."""
    little = "a little about " if finding["slight"] else ""
    claim = f"{model} gives away {little}{figure(finding)} to {who(finding['partner'])}."
    return claim if finding["verdict"] == "leaks" else f"this audit can neither show nor rule out that {claim}"


def partner_causes(finding: Report) -> list[str]:
    if partner_decides(finding) and finding.get("known_rows_bound"):
        return [
            "The proof assumes an outsider who knows none of the rows, so it does not cover this partner. The "
            "attacks of such an outsider did not contradict it."
        ]
    if partner_decides(finding):
        return ["The attacks of an outsider, who knows none of the rows, did not show a leak."]
    return [partner_sentence(finding)] if finding.get("partner") else []


def partner_sentence(finding: Report) -> str:
    partner, unit = finding["partner"], " points" if noun(finding) == "share" else ""
    sentence = (
        f"{who(partner).capitalize()} estimates the {noun(finding)} to {points(partner['error_points'], finding)}"
        f"{unit}, where a blind guess is off by {points(partner['blind_error_points'], finding)}."
    )
    if partner["exact_error_points"] is None:
        return sentence
    exact = points(partner["exact_error_points"], finding)
    return f"{sentence} If it were told which of its rows were trained on, it would be off by {exact}."


def bound_sentences(report: Report) -> list[str]:
    """Under a proof: how many known rows it takes, for the secret that takes fewest."""
    bounds = [(each["known_rows_bound"], each) for each in report["secrets"] if each.get("known_rows_bound")]
    if not (bounds := [pair for pair in bounds if pair[0]["rows"] is not None]):
        return []
    bound, finding = min(bounds, key=lambda pair: pair[0]["rows"])
    units = "customers" if report["settings"].get("id") else "rows"
    advice = "" if finding.get("partner") else " --known-rows measures the real risk."
    return [
        f"If the buyer knows some of your {units}, the proof does not cover them. In the worst case, {bound['rows']:,} "
        f"known {units} halve the error of a blind guess at {figure(finding)}.{advice}"
    ]


def partner_assumption(report: Report) -> tuple[str, str]:
    """Whether a partner's rows do harm: ``held``, ``open``, ``failed`` or ``untested``, and why."""
    bound, findings = bound_sentences(report), [each for each in report["secrets"] if each.get("partner")]
    if not findings:
        advice = "To measure how near this model comes to that, add --known-rows N or --poison N."
        return "untested", " ".join(["jaxcpi cannot know this.", *bound, *([advice] if bound else [])])
    statuses = {"leaks": "failed", "inconclusive": "open", "no-leak-found": "held"}
    worst = min(findings, key=lambda each: (list(statuses).index(each["partner"]["verdict"]), -each["partner"]["auc"]))
    status, sentences = statuses[worst["partner"]["verdict"]], [partner_sentence(worst)]
    if status == "open":
        sentences.append("The audit could neither show nor rule out a leak to that partner.")
    if status != "failed":
        sentences.append("That is evidence from attacks, and not a proof.")
    return status, " ".join([*sentences, *bound])


def partner_warnings(report: Report) -> list[str]:
    """For the first screen."""
    membership = report.get("membership")
    return [membership_sentence(membership)] if membership and exposes_rows(membership) else []


def partner_notes(report: Report) -> list[str]:
    membership, settings = report.get("membership"), report["settings"]
    lines = bound_sentences(report)
    if membership and not exposes_rows(membership):
        lines.append(membership_sentence(membership))
    for partner in (each["partner"] for each in report["secrets"] if each.get("partner")):
        asked = settings["known_rows" if partner["attack"] == "known-rows" else "poison"]
        if partner["rows"] < asked:
            lines.append(f"The simulated tables had room for only {partner['rows']:,} of the partner's {asked:,} rows.")
    return lines


def partner_next_step(report: Report) -> str | None:
    findings = [each for each in report["secrets"] if partner_decides(each) and each["verdict"] == report["verdict"]]
    if not findings:
        return None
    remedy = "every row that it knows or supplied from the table, and run `jaxcpi protect` on the rest."
    if report["verdict"] == "leaks":
        return f"Do not give such a model to that partner. Remove {remedy}"
    victims = max(each["to_settle"]["victims"] for each in findings)
    return f"Do not give such a model to that partner yet. Run again with `--victims {victims}`, or remove {remedy}"


def exposes_rows(membership: Report) -> bool:
    return bool(membership["auc_interval"][0] > 0.5 or membership["tpr_at_1pct_fpr_interval"][0] > 0.01)


def membership_sentence(membership: Report) -> str:
    (low, high), (fewest, most) = membership["auc_interval"], membership["tpr_at_1pct_fpr_interval"]
    found = "can" if exposes_rows(membership) else "was not found to"
    return (
        f"The model {found} give away which single rows it was trained on: the membership AUC is "
        f"{membership['auc']:.3f} ({low:.3f} to {high:.3f}), and {membership['tpr_at_1pct_fpr']:.1%} "
        f"({fewest:.1%} to {most:.1%}) of its rows are recognized at 1% false positives. Chance gives 0.5 and 1%."
    )


def roc_plot(membership: Report) -> Markup:
    roc = membership["roc"]
    least = roc["fpr"][0]

    def draw(axes: "Axes") -> None:
        axes.plot([least, 1], [least, 1], color=MUTED, linestyle="--", linewidth=1, label="Chance")
        axes.fill_between(roc["fpr"], roc["tpr_low"], roc["tpr_high"], color=DEFENDED, alpha=0.18, linewidth=0)
        axes.plot(roc["fpr"], roc["tpr"], color=DEFENDED, label="The attack")
        axes.plot([0.01], [membership["tpr_at_1pct_fpr"]], "o", color=DEFENDED, markersize=4)
        axes.set(xscale="log", yscale="log", xlim=(least, 1), ylim=(least, 1))
        axes.set(xlabel="False-positive rate", ylabel="True-positive rate")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda rate, _: f"{100 * rate:g}%")
            axis.set_minor_formatter("")
        axes.legend(loc="lower right")

    return plot(
        draw, f"The ROC curve of membership inference, on logarithmic axes. Its AUC is {membership['auc']:.3f}."
    )
