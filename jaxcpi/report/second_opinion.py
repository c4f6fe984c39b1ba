"""The closed form's opinion of an inconclusive audit, in words."""

from jaxcpi.report.text import Report


def second_opinion(report: Report) -> list[str]:
    if (opinion := report.get("closed_form")) is None:
        return []
    low, high = opinion["auc_interval"]
    score = f"AUC {opinion['auc']:.2f} ({low:.2f} to {high:.2f})"
    if low > 0.5:
        return [
            "The attacks, which learn from a part of the table, were inconclusive. The verdict rests on the closed "
            f"form of jaxcpi survey, which uses all of it: the best linear attacker reaches {score}."
        ]
    return [f"The closed form of jaxcpi survey does not settle it either: it gives {score}."]
