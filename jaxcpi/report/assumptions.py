"""Each assumption of the proof, with whether this run checked it."""

from collections.abc import Sequence

from jaxcpi.report.drift import drift_assumption, public_figures_assumption
from jaxcpi.report.partner import partner_assumption
from jaxcpi.report.text import Report
from jaxcpi.share.assumptions import ASSUMPTIONS

CHECKED, PARTLY, UNTESTED, FAILED = "checked", "partly checked", "not checked", "failed"


def assumption_records(report: Report, more: Sequence[str]) -> list[dict[str, str]]:
    """``more`` are those that only this table's secrets need."""
    evidence = {
        "selected_rows": (
            PARTLY,
            "jaxcpi refitted every step on the selected rows, and searched the columns, the settings and the model for "
            "figures of the whole table. It cannot tell how a column was made before it was saved, or how you chose "
            "the inputs and settings.",
        ),
        "one_selection": _one_selection(report),
        "unknown_rows": _in_words(*partner_assumption(report)),
        "stable_sides": _in_words(*drift_assumption(report)),
        "no_public_figures": _in_words(*public_figures_assumption(report)),
        "independent_rows": _independent_rows(report),
    }
    records = [(name, text, *evidence[name]) for name, text in ASSUMPTIONS.items()]
    records += [("further", text, UNTESTED, "It follows from the kind of secret or table.") for text in more]
    return [dict(zip(("name", "text", "status", "evidence"), record, strict=True)) for record in records]


def _one_selection(report: Report) -> tuple[str, str]:
    if report["settings"].get("after"):
        return (
            PARTLY,
            "This release continues the one given with --after. jaxcpi cannot see releases outside that chain.",
        )
    return (
        UNTESTED,
        "This is a new selection. If you have released from this table before, continue that one with --after.",
    )


def _independent_rows(report: Report) -> tuple[str, str]:
    if column := report["settings"].get("id"):
        return PARTLY, f"Rows with the same {column} were selected together. Other ties between rows are not checked."
    return UNTESTED, "Each row was taken to be one customer. If customers repeat, name their column with --id."


def _in_words(status: str, evidence: str) -> tuple[str, str]:
    return {"held": CHECKED, "open": PARTLY, "failed": FAILED, "untested": UNTESTED}[status], evidence
