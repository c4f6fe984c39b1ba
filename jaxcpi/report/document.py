"""A study's result as the plain values of ``report.json``. Every other form of a report is made from these."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import jaxcpi

if TYPE_CHECKING:
    from jaxcpi.data.dataset import Question
    from jaxcpi.study.lab import Lab
    from jaxcpi.study.protect import Protection
    from jaxcpi.study.result import Outcome

FORMAT = 1


def outcome_fields(outcome: "Outcome") -> dict[str, Any]:
    """``secret``, ``leak`` and ``attacks`` repeat those of the secret that fares worst."""
    headline = asdict(outcome.headline)
    return {
        "verdict": outcome.verdict,
        "defense": outcome.defense,
        **{name: headline[name] for name in ("secret", "leak", "attacks")},
        **asdict(outcome),
        "passes": outcome.passes,
    }


def context_fields(lab: "Lab", question: "Question") -> dict[str, Any]:
    """The data and the settings: enough to run the study again."""
    dataset, settings = lab.dataset, lab.settings
    own = settings.estimator if settings.estimator is not None else settings.model
    return {
        "data": {
            "rows": len(dataset.y),
            "label": dataset.label,
            "classes": dataset.classes,
            "inputs": list(dataset.columns),
            "pools": {name: len(rows) for name, rows in lab.pools._asdict().items()},
            "notices": dataset.notices,
        },
        "settings": {
            "seed": settings.seed,
            "access": lab.access,
            "quick": bool(settings.quick),
            "tolerance": float(settings.tolerance),
            "model": type(lab.recipe.model if own is None else own).__name__,
            "hidden": getattr(lab.recipe.model, "hidden", None) if own is None else None,
            "batch_size": settings.batch_size,
            "learning_rate": float(settings.learning_rate),
            **lab.sizes._asdict(),
            "drop": question.drop,
        },
        "version": jaxcpi.__version__,
    }


def audit_report(
    command: str, lab: "Lab", question: "Question", outcome: "Outcome", control: "Outcome"
) -> dict[str, Any]:
    fields = {"format": FORMAT, "command": command, **outcome_fields(outcome), "undefended": outcome_fields(control)}
    return plain(fields | context_fields(lab, question))  # type: ignore[no-any-return]


def protect_report(lab: "Lab", question: "Question", protection: "Protection", control: "Outcome") -> dict[str, Any]:
    utility = protection.model_utility
    extra = {
        "tried": [outcome_fields(outcome) for outcome in protection.tried],
        "model": None if protection.model is None else {"utility": utility and asdict(utility)},
    }
    return audit_report("protect", lab, question, protection.outcome, control) | plain(extra)  # type: ignore[no-any-return]


def plain(value: Any) -> Any:
    """What JSON would give back: lists for tuples, and None for a number that is not finite."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(report: Mapping[str, Any]) -> str:
    return json.dumps(report, indent=2, allow_nan=False) + "\n"
