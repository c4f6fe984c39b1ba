"""What an audit found in a model's file, in plain words."""

from jaxcpi.report.sentences import TITLES, Report, model_text
from jaxcpi.report.text import percent


def file_verdict(report: Report) -> tuple[str, str] | None:
    """A title and a claim, where the file's constants settle more than the attacks do."""
    for real in (True, False):
        for secret in report["trained"]["secrets"] if "trained" in report else ():
            if any(match["real"] == real for match in secret["matches"]) and (real or report["verdict"] != "leaks"):
                figure = f"the share of rows with {secret['secret']}"
                holds = "holds" if real else "probably holds"
                return TITLES[report["verdict"]], f"{report['trained']['file']} {holds} {figure} among its constants."
    if (
        "trained" in report
        and report.get("unread")
        and all(each["verdict"] == "no-leak-found" for each in report["secrets"])
    ):
        return TITLES[report["verdict"]], f"{report['trained']['file']} holds weights that no attack has read."
    return None


def file_findings(report: Report) -> list[str]:
    if "trained" not in report:
        return []
    name, settings, lines = report["trained"]["file"], report["settings"], []
    for secret in report["trained"]["secrets"]:
        low, high = map(percent, secret["interval"])
        lines.append(
            f"From the answers of {name}, the attacker puts the share of {secret['secret']} at "
            f"{percent(secret['estimate'])} (90% range: {low} to {high}). The table's is {percent(secret['rate'])}."
        )
        lines += [_match_sentence(match) for match in secret["matches"][:3]]
        if not secret["matches"]:
            lines.append(f"None of its {secret['scanned']:,} constants fits that share better than chance would.")
    lines.append(
        f"The estimate and the attacks assume that the model was trained as the audited ones were: "
        f"{model_text(settings)}, on {settings['rows']:,} rows like this table's, without a defense."
    )
    if any(secret["unusual"] for secret in report["trained"]["secrets"]):
        lines.append(
            "Its answers are unlike those of the audited models, so do not rely on the estimate. "
            "Describe its training with --estimator, or with --hidden and --epochs, and with --rows."
        )
    return lines


def _match_sentence(match: Report) -> str:
    found = f"The {match['place']} has {match['value']:.6g} at position {match['index']}"
    if match["real"]:
        return f"{found}, where the {match['figure']} is {match['target']:.6g}. That is too close to be chance."
    return f"{found}. That is the mean of a yes-or-no column, and near the {match['figure']}, {match['target']:.4g}."
