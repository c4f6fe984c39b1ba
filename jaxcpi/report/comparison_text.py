"""A comparison in plain words, and as text for a terminal."""

from collections.abc import Iterator

from jaxcpi.report import amounts
from jaxcpi.report.advice import cautions
from jaxcpi.report.terminal import aligned, auc_text, wrapped
from jaxcpi.report.text import Report, printable
from jaxcpi.report.utility import measure_name, quantity, utility_score, weakness


def utility_of(trial: Report) -> float:
    return utility_score(trial["utility"])


def utility_name(report: Report) -> str:
    return measure_name(report["utility"])


def second_measure(trial: Report) -> tuple[str, str]:
    """Its name, and its value as text."""
    utility = trial["utility"]
    if utility.get("rmse") is None:
        return "accuracy", f"{utility['accuracy']:.3f}"
    return "RMSE", quantity(utility["rmse"])


def recommendation(report: Report) -> str:
    figure = " and ".join(map(amounts.figure, report["secrets"]))
    chosen = report["recommended"]
    if chosen is None:
        return f"No recommendation: no defense was shown to hide {figure}."
    if chosen["defense"] == "none":
        model = f"an undefended model on {report['settings']['rows']:,} rows"
        return f"No defense is needed at this size: our attackers could not tell {figure} from {model}."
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
    return [*weakness(report), *cautions(report), *skipped]


def comparison_summary(report: Report) -> str:
    return "\n".join(printable(line).rstrip() for line in _lines(report))


def _lines(report: Report) -> Iterator[str]:
    yield from (*wrapped(recommendation(report)), *wrapped(cost_sentence(report)), "")
    measures = (utility_name(report), second_measure(report)[0])
    rows = [["defense", "unaware", "informed attacker", "verdict", *measures, "seconds"]]
    for trial in report["compared"]:
        rows.append(
            [
                trial["name"] + " *" * trial["on_frontier"],
                f"{trial['unaware']['auc']:.2f}",
                auc_text(trial["leak"]),
                trial["verdict"],
                f"{utility_of(trial):.3f}",
                second_measure(trial)[1],
                f"{trial['seconds']:.0f}",
            ]
        )
    yield f"Attack AUC over {report['leak']['victims']:,} victims. 0.5 is a coin flip, and far below it is a leak too."
    yield from (*aligned(rows), "  * On the frontier: nothing else both leaks less and does its task better.", "")
    for remark in remarks(report):
        yield from wrapped(f"Note: {remark}", "  ")
    yield from wrapped(f"Next: {advice(report)}", "  ")
    yield f"Seed: {report['settings']['seed']}"
