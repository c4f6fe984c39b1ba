"""What an audit checked, where that is not simply its usual number of models."""

from jaxcpi.report.text import Report

SELECTED_ROWS = "selected-rows"
ROW_ATTACKS = {SELECTED_ROWS: "Regression on statistics of the selected training rows themselves, with no model"}


def scored_on(score: Report) -> str:
    """What a headline attack's ``victims`` are."""
    return f"{score['victims']:,} " + ("simulated tables" if score["attack"] == SELECTED_ROWS else "victims")


def proof_check_sentences(report: Report, finding: Report) -> list[str]:
    """Both checks of a proof, for one secret."""
    if not (check := report.get("proof_check")):
        return []
    own = next(each for each in check["secrets"] if each["secret"] == finding["secret"])
    rows, models = own["rows"], own["models"]
    lines = [
        f"Checked: {check['tables']:,} tables were resampled from yours, at values across the band. An attacker who "
        f"was handed the selected rows of each scored AUC {_auc(rows)}. A model cannot tell more than its rows do."
    ]
    if models["verdict"] == "leaks":
        return [*lines, f"But {check['models']:,} models that were trained through the defense leak: {_auc(models)}."]
    if finding["leak"]["attack"] == SELECTED_ROWS and report["settings"]["given"]["victims"] is None:
        return [
            *lines,
            f"In {check['models']:,} models trained on such rows, no stored number or answer gave the secret away. So "
            "few would show only a strong leak, and --victims trains more.",
        ]
    return [*lines, f"The attacks on {check['models']:,} models trained on such rows scored {_auc(models)}."]


def early_stop_notes(report: Report) -> list[str]:
    stopped = next((each for each in (report, report["undefended"]) if each.get("stopped_early")), None)
    if stopped is None:
        return []
    kind = "undefended " if stopped is not report else ""
    return [
        f"The leak was clear after {stopped['models']['victims']:,} {kind}models, so no more were trained. An attacker "
        "who learns from more may come closer, and --victims measures that."
    ]


def _auc(checked: Report) -> str:
    low, high = checked["leak"]["auc_interval"]
    return f"{checked['leak']['auc']:.2f} ({low:.2f} to {high:.2f})"
