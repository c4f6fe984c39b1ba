"""A verdict in plain words, for the terminal and the page alike. Callers escape the text for their medium."""

from jaxcpi.report.amounts import band_text, error_unit, figure, noun, points
from jaxcpi.report.drift import drift_causes, drift_claim, leaks_by_drift
from jaxcpi.report.partner import partner_causes, partner_claim, partner_decides
from jaxcpi.report.second_opinion import second_opinion
from jaxcpi.report.text import Report

TITLES = {"leaks": "Leaks", "no-leak-found": "No leak found", "inconclusive": "Inconclusive"}


def worst_first(report: Report) -> list[tuple[Report, Report]]:
    """Each secret's finding, with that of the undefended control."""
    pairs = zip(report["secrets"], report["undefended"]["secrets"], strict=True)
    order = ("leaks", "inconclusive", "no-leak-found")
    return sorted(pairs, key=lambda pair: (order.index(pair[0]["verdict"]), pair[0]["secret"] != report["secret"]))


def is_proved(report: Report, finding: Report) -> bool:
    """Whether a proof covers the secret, and the report lists what that assumes."""
    return bool(report["proof"] and finding["verdict"] != "leaks" and report.get("assumptions"))


def verdict_title(report: Report, finding: Report) -> str:
    if is_proved(report, finding):
        return "Protected"
    if finding["verdict"] == "inconclusive" and report["proof"]:
        return "Inconclusive, but protected"
    return "Leaks slightly" if finding["slight"] else TITLES[finding["verdict"]]


def verdict_claim(report: Report, finding: Report) -> str:
    """What follows the title. It starts in lower case."""
    how = "of this data" if report["defense"] == "none" else f"with {_defense(report)}"
    # A proof holds at any size. Any other verdict speaks for the size that was audited.
    model = "a model trained " + f"on {report['settings']['rows']:,} rows " * (not report["proof"]) + how
    secret = figure(finding)
    weights = report["settings"]["access"] == "weights"
    if leaks_by_drift(report, finding):
        return drift_claim(report, finding)
    if partner_decides(finding):
        return partner_claim(finding, f"a model trained {how}")
    if finding["verdict"] == "leaks":
        reach = "has it" if weights else "can query it"
        return f"{model} gives away {'a little about ' * finding['slight']}{secret} to anyone who {reach}."
    if is_proved(report, finding):
        return (
            f"{_defense(report)} provably hides where {secret} lies {band_text(finding)}, "
            "under the proof's assumptions."
        )
    if finding["verdict"] == "no-leak-found":
        return f"no attack could tell {secret} from {'' if weights else 'the answers of '}{model}."
    if report.get("unread") or report.get("carried"):
        return f"{model} holds something that no attack can see, so it may give away {secret}."
    if report["proof"]:
        return f"{_defense(report)} provably hides {secret}, and the audit does not contradict it."
    if finding["leak"]["auc_interval"][1] < report["settings"]["tolerance"] and report.get("sizes"):
        return f"no attack could tell {secret} from {model}, but one on all {report['data']['rows']:,} may leak it."
    return f"this audit can neither show nor rule out that {model} gives away {secret}."


def _defense(report: Report) -> str:
    return "your defense" if report["defense"] == "custom" else f"the {report['defense']} defense"


def verdict_sentence(report: Report, finding: Report) -> str:
    return f"{verdict_title(report, finding)}: {verdict_claim(report, finding)}"


def error_sentence(finding: Report) -> str:
    leak, unit = finding["leak"], error_unit(finding)
    error = points(leak["error_points"], finding)
    error += f" {unit} on average" if noun(finding) == "share" else f" on average, {unit}"
    return (
        f"The attacker's estimate is off by {error}. A blind guess, knowing only that the {noun(finding)} is "
        f"{band_text(finding)}, is off by {points(leak['blind_error_points'], finding)}."
    )


def causes(report: Report, finding: Report) -> list[str]:
    """What the verdict rests on besides the attacks' AUC."""
    lines = drift_causes(report, finding) + partner_causes(finding) + second_opinion(report)
    if statement := finding.get("statement"):
        mirror = " It leaves a choice between two values, which the attack AUC does not show." * statement["two_sided"]
        lines.append(f"One stored number gives the {noun(finding)} away: {statement['name']}.{mirror}")
    if silent := [each["rows"] for each in sizes_of(report, finding)[:-1]] * (finding["verdict"] == "leaks"):
        lines.append(f"At {silent[-1]:,} rows the leak did not show.")
    if finding["secret"] == report["secret"]:
        lines += report.get("carried", ())
        if unread := report.get("unread"):
            lines.append(
                f"No attack reads {unread[0]}" + f", or {len(unread) - 1} more parts" * (len(unread) > 1) + "."
            )
    return lines


def sizes_of(report: Report, finding: Report) -> list[Report]:
    return [each for each in report.get("sizes", ()) if each["secret"] == finding["secret"]]


def model_text(settings: Report) -> str:
    if settings["hidden"] is None:
        return str(settings.get("estimator") or settings["model"])
    if not settings["hidden"] and settings["model"] == "MLP":
        return "linear regression" if settings.get("task") == "regression" else "logistic regression"
    return f"{settings['model']} with hidden layers of {' and '.join(map(str, settings['hidden']))}"
