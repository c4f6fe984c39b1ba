"""The page of ``audit`` and ``protect``."""

from typing import Any

from jaxcpi.attacks.registry import ATTACKS, COMBINATION
from jaxcpi.defenses.registry import DEFENSES
from jaxcpi.report import advice, amounts, calibration, checks, drift, figures, partner, sentences, utility
from jaxcpi.report import model_file as trained
from jaxcpi.report.page import render
from jaxcpi.report.rerun import rerun_text
from jaxcpi.report.text import Report

_MODELS = (
    "{victims:,} victims. Each one's attacker learned from {shadows:,} shadows, and chose its attack on {selection:,}."
)
_ROLES = {"weight": "Row weights", "offset": "Offset", "id": "Customer"}


def audit_page(report: Report) -> str:
    return render("audit.html", **page_values(report))


def page_values(report: Report) -> dict[str, Any]:
    """What ``audit.html``, and any template that extends it, draws on."""
    about = {name: entry.summary for name, entry in (ATTACKS | DEFENSES).items()} | checks.ROW_ATTACKS
    return {
        "report": report,
        "defended": report["defense"] != "none",
        "pairs": sentences.worst_first(report),
        "say": sentences,
        "amounts": amounts,
        "advice": advice,
        "checks": checks,
        "use": utility,
        "costs": calibration,
        "drift": drift,
        "partner": partner,
        "figures": figures,
        "in_file": trained,
        "about": about | partner.PARTNER_ATTACKS | {COMBINATION: "A weighted sum of all the others"},
        "facts": settings_facts(report),
        "rerun": rerun_text(report),
    }


def settings_facts(report: Report) -> list[tuple[str, str]]:
    data, settings = report["data"], report["settings"]
    inputs = f", {len(data['inputs']):,} input columns" if data["inputs"] else ""
    training = f"{settings['rows']:,} rows for each audited model"
    if rows := (report.get("model") or {}).get("rows"):
        training = f"{rows:,} rows for the shared model, and {training}"
    if not settings.get("estimator"):
        steps = "your optimizer" if settings.get("optimizer") else f"Adam at {settings['learning_rate']:g}"
        training += f", {settings['epochs']} epochs, batches of {settings['batch_size']}, {steps}"
    changed = ", ".join(f"{name}={value}" for name, value in report["defense_settings"].items() if value is not None)
    return [
        *([("Date", report["provenance"]["date"])] if "provenance" in report else []),
        ("Data", f"{data['rows']:,} rows{inputs}"),
        ("Label", f"{data['label']}, " + (f"with {len(data['classes'])} classes" if data["classes"] else "a quantity")),
        *(("Secret", _secret_fact(finding)) for finding in report["secrets"]),
        *((name, settings[role]) for role, name in _ROLES.items() if settings.get(role)),
        ("Model", sentences.model_text(settings)),
        ("Training", training),
        *_reproduction_fact(report.get("reproduction")),
        ("Defense", report["defense"] + (f" ({changed})" if changed else "")),
        (
            "The attacker has",
            "the whole model, and its answers" if settings["access"] == "weights" else "answers to queries",
        ),
        ("Audited models", _MODELS.format_map(settings)),
        ("Seed", str(settings["seed"])),
        ("Version", f"jaxcpi {report['version']}"),
    ]


def _secret_fact(finding: Report) -> str:
    truth = amounts.amount(finding["rate"], finding) if amounts.noun(finding) == "mean" else f"{finding['rate']:.2%}"
    return f"{finding['secret']}: truly {truth}, known to be {amounts.band_text(finding)}"


def _reproduction_fact(found: Report | None) -> list[tuple[str, str]]:
    if found is None:
        return []
    result = "reproduces" if found["reproduced"] else "does not reproduce"
    names = {"correlation": "correlation", "slope": "slope", "mean_gap": "gap between the means"}
    figures = ", ".join(f"{name} {found[key]:z.3f}" for key, name in names.items() if found[key] is not None)
    return [("The old model", f"An unprotected refit {result} it. Between their raw scores: {figures}.")]
