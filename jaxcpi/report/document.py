"""A study's result as the plain values of ``report.json``. Every other form of a report is made from these."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, fields
from itertools import compress
from typing import TYPE_CHECKING, Any

import jaxcpi
from jaxcpi.errors import InputError
from jaxcpi.storage.address import Address, is_folder, locate

if TYPE_CHECKING:
    from jaxcpi.data.groups import Question
    from jaxcpi.defenses.proof import Proof
    from jaxcpi.study.audit.plan import AuditPlan
    from jaxcpi.study.protect.program import Protection
    from jaxcpi.verdict.result import Outcome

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


def context_fields(plan: "AuditPlan", question: "Question", outcome: "Outcome") -> dict[str, Any]:
    """The data and the settings: enough to run the study again."""
    dataset, settings = plan.dataset, plan.settings
    return {
        "data": {
            "rows": len(dataset.y),
            "label": dataset.label,
            "classes": dataset.classes,
            "inputs": list(dataset.columns),
            "pools": {name: len(rows) for name, rows in plan.pools._asdict().items()},
            "notices": dataset.notices,
        },
        "baseline": (baseline := plan.baseline()) and asdict(baseline),
        "training_notes": plan.trainer.release_info.notes,
        "settings": {
            "seed": settings.seed,
            "access": plan.access,
            "known_seed": plan.trainer.release_info.known_seed,
            "quick": bool(settings.quick),
            "tolerance": float(settings.tolerance),
            **plan.trainer.settings,
            "batch_size": settings.batch_size,
            "learning_rate": float(settings.learning_rate),
            "optimizer": settings.optimizer is not None,
            "start": settings.training.start is not None,
            "rows": plan.sizes.rows,
            "epochs": plan.sizes.epochs,
            **outcome.models,
            "given": {name: getattr(settings, name) for name in (*outcome.models, "all_attacks", "rows", "known_seed")},
            "task": "classification" if dataset.classes else "regression",
            "drop": question.drop,
            **dataset.roles,
            "across": settings.across,
            "known_rows": settings.known_rows,
            "poison": settings.poison,
            "allow_different": bool(settings.allow_different),
            "reading": {} if dataset.table is None else _given(dataset.table.options),
        },
        "version": jaxcpi.__version__,
    }


def _given(options: Any) -> dict[str, Any]:
    values = {field.name: getattr(options, field.name) for field in fields(options)}
    return {name: value for name, value in values.items() if value not in (None, (), [], {})}


def audit_report(
    command: str, plan: "AuditPlan", question: "Question", outcome: "Outcome", control: "Outcome"
) -> dict[str, Any]:
    found = {"format": FORMAT, "command": command, **outcome_fields(outcome), "undefended": outcome_fields(control)}
    return plain(found | context_fields(plan, question, outcome))  # type: ignore[no-any-return]


def protect_report(plan: "AuditPlan", question: "Question", protection: "Protection") -> dict[str, Any]:
    from jaxcpi.study.protect.calibration import prior_warnings

    report = audit_report("protect", plan, question, protection.outcome, protection.control)
    terms = protection.terms
    report["settings"] |= plain(
        {
            "prior": [each.value for each in terms.priors if each.given],
            "test": terms.test_name,
            "max_cost": terms.max_cost,
            "after": None if question.after is None else str(question.after.address),
        }
    )
    extra = {
        **protection.drift,
        "auto": protection.auto,
        "tried": [outcome_fields(outcome) for outcome in protection.tried],
        "model": None if protection.shared is None else _model_fields(plan, protection),
        "warnings": prior_warnings(terms.priors),
        "max_cost": terms.max_cost,
        "over_max_cost": protection.over_max_cost,
        "passes": protection.outcome.passes and not protection.over_max_cost,
    }
    return report | plain(extra)  # type: ignore[no-any-return]


def checks_fields(
    report: Mapping[str, Any], plan: "AuditPlan", reproduction: Mapping[str, Any] | None, proof: "Proof | None"
) -> dict[str, Any]:
    """Whether a refit reproduces the old model, and which of the proof's assumptions ``report`` has checked."""
    from jaxcpi.report.assumptions import assumption_records

    found = {} if reproduction is None else {"reproduction": plain(reproduction)}
    if proof is not None:
        found["assumptions"] = assumption_records(report, proof.assumptions(plan.dataset))
    return found


def _model_fields(plan: "AuditPlan", protection: "Protection") -> dict[str, Any]:
    from jaxcpi.formats.hyperparameters import hyperparameters_of
    from jaxcpi.study.protect.cost import positive_classes

    assert protection.cost is not None and protection.shared is not None
    shared, cost, classes = protection.shared, asdict(protection.cost), plan.dataset.classes
    cost["unprotected"]["calibration"] = cost.pop("unprotected_calibration")
    return {
        "rows": len(shared.training.index),
        **cost,
        "positive_classes": list(compress(classes, positive_classes(plan.dataset))),
        "prior": shared.shift and asdict(shared.shift),
        "hyperparameters": hyperparameters_of(shared.release),
    }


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


def read_report(address: Address) -> dict[str, Any]:
    """A stored ``report.json``, given as the file or as its folder."""
    path = locate(address)
    path = path / "report.json" if is_folder(path) else path
    try:
        report = json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a report.json, or it is damaged: {error}.") from None
    version = report.get("format") if isinstance(report, dict) else None
    if type(version) is int and version > FORMAT:
        raise InputError(
            f"{path} has format {version}, from a newer jaxcpi. This one reads format {FORMAT}: upgrade jaxcpi."
        )
    if version != FORMAT or not isinstance(report.get("command"), str):
        raise InputError(f"{path} is not a report of jaxcpi's.")
    return report  # type: ignore[no-any-return]
