"""A comparison in plain words, and as text for a terminal."""

from collections.abc import Iterator

from jaxcpi.report.sentences import Report, cautions
from jaxcpi.report.terminal import aligned, auc_text, wrapped
from jaxcpi.report.text import printable


def utility_of(trial: Report) -> float:
    """Task AUC, or accuracy where the test rows have one class."""
    utility = trial["utility"]
    return float(utility["accuracy"] if utility["auc"] is None else utility["auc"])


def utility_name(report: Report) -> str:
    return "accuracy" if report["utility"]["auc"] is None else "task AUC"


def recommendation(report: Report) -> str:
    figure = "the share of rows with " + " and with ".join(finding["secret"] for finding in report["secrets"])
    chosen = report["recommended"]
    if chosen is None:
        return f"No recommendation: no defense was shown to hide {figure}."
    if chosen["defense"] == "none":
        return f"No defense is needed: our attackers could not tell {figure} from an undefended model."
    how = f"It provably hides {figure}" if report["proof"] else f"Our attackers could not tell {figure} through it"
    return f"Recommended: {chosen['name']}. {how}."


def cost_sentence(report: Report) -> str:
    before = report["undefended"]
    undefended = f"the attack AUC is {auc_text(before['leak'])} and the {utility_name(report)} {utility_of(before):.3f}"
    if report["defense"] == "none":
        return f"Without a defense, {undefended}."
    which = "With it" if report["recommended"] else f"With {report['defense']}, which leaks least,"
    return f"Without a defense, {undefended}. {which} they are {auc_text(report['leak'])} and {utility_of(report):.3f}."


def advice(report: Report) -> str:
    chosen = report["recommended"]
    if chosen is None:
        return "Do not share such a model yet. Try a narrower band, or more --victims where a verdict is inconclusive."
    luck = "" if report["proof"] else " Give it another seed, since the best of many audits is partly luck."
    return f"`jaxcpi protect {chosen['flags']}`, on the same data and secret, makes the model to share.{luck}"


def remarks(report: Report) -> list[str]:
    reasons = dict.fromkeys((entry["defense"], entry["reason"]) for entry in report["skipped"])
    ran = {trial["defense"] for trial in report["compared"]}
    skipped = [f"{name} was {'partly ' * (name in ran)}skipped. {reason}" for name, reason in reasons]
    return [*cautions(report), *skipped]


def comparison_summary(report: Report) -> str:
    return "\n".join(printable(line).rstrip() for line in _lines(report))


def _lines(report: Report) -> Iterator[str]:
    yield from (*wrapped(recommendation(report)), *wrapped(cost_sentence(report)), "")
    rows = [["defense", "unaware", "informed attacker", "verdict", utility_name(report), "accuracy", "seconds"]]
    for trial in report["compared"]:
        rows.append(
            [
                trial["name"] + " *" * trial["on_frontier"],
                f"{trial['unaware']['auc']:.2f}",
                auc_text(trial["leak"]),
                trial["verdict"],
                f"{utility_of(trial):.3f}",
                f"{trial['utility']['accuracy']:.3f}",
                f"{trial['seconds']:.0f}",
            ]
        )
    yield f"Attack AUC over {report['leak']['victims']:,} victims. 0.5 is a coin flip, and far below it is a leak too."
    yield from (*aligned(rows), "  * On the frontier: nothing else both leaks less and does its task better.", "")
    for remark in remarks(report):
        yield from wrapped(f"Note: {remark}", "  ")
    yield from wrapped(f"Next: {advice(report)}", "  ")
    yield f"Seed: {report['settings']['seed']}"
