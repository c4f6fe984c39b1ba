"""What an audit found in a model's file, in plain words."""

from jaxcpi.report.amounts import amount, figure, noun, short_figure
from jaxcpi.report.sentences import TITLES, model_text
from jaxcpi.report.text import Report


def file_verdict(report: Report) -> tuple[str, str] | None:
    """A title and a claim, where the file's constants settle more than the attacks do."""
    secrets = report["trained"]["secrets"] if "trained" in report else ()
    if any("stated" in secret for secret in secrets):
        stated = [secret for secret in secrets if secret["stated"] and secret["stated"]["narrow"]]
        if not stated or any(each["verdict"] == "leaks" for each in report["secrets"]):
            return None
        return TITLES[report["verdict"]], f"{report['trained']['file']} states {figure(_finding(report, stated[0]))}."
    for real in (True, False):
        for secret in secrets:
            if any(match["real"] == real for match in secret["matches"]) and (real or report["verdict"] != "leaks"):
                holds = f"{'holds' if real else 'probably holds'} {figure(_finding(report, secret))}"
                return TITLES[report["verdict"]], f"{report['trained']['file']} {holds} among its constants."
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
        finding = _finding(report, secret)
        low, high, guess, truth = (
            amount(x, finding) for x in (*secret["interval"], secret["estimate"], secret["rate"])
        )
        lines.append(
            f"From the answers of {name} alone, without its contents, the attacker puts {short_figure(finding)} at "
            f"{guess} (90% range: {low} to {high}). The table's is {truth}."
        )
        lines += [_match_sentence(match) for match in secret["matches"][:3]]
        if stated := secret.get("stated"):
            ends = " to ".join(dict.fromkeys(amount(stated[end], finding) for end in ("low", "high")))
            how = "an estimate of" if stated["certainty"] == "estimate" else "it as"
            lines.append(f"The file itself gives {how} {ends}, from {stated['where']}.")
        elif "scanned" in secret and not secret["matches"]:
            lines.append(
                f"None of its {secret['scanned']:,} constants fits that {noun(finding)} better than chance would."
            )
    lines.append(
        f"The estimate and the attacks assume that the model was trained as the audited ones were: "
        f"{model_text(settings)}, on {settings['rows']:,} rows like this table's, without a defense."
    )
    if unusual := [secret for secret in report["trained"]["secrets"] if secret["unusual"]]:
        remedy = (
            "Give the number of rows that it was trained on with --rows."
            if "stated" in unusual[0]
            else "Describe its training with --estimator, or with --hidden and --epochs, and with --rows."
        )
        lines.append(f"Its answers are unlike those of the audited models, so do not rely on the estimate. {remedy}")
    return lines


def _finding(report: Report, secret: Report) -> Report:
    return next(finding for finding in report["secrets"] if finding["secret"] == secret["secret"])


def _match_sentence(match: Report) -> str:
    found = f"The {match['place']} has {match['value']:.6g} at position {match['index']}"
    if match["real"]:
        return f"{found}, where the {match['figure']} is {match['target']:.6g}. That is too close to be chance."
    return f"{found}. That is the mean of a yes-or-no column, and near the {match['figure']}, {match['target']:.4g}."
