"""A comparison as the plain values of ``report.json``."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from jaxcpi.attacks.registry import COMBINATION
from jaxcpi.report.document import audit_report, plain

if TYPE_CHECKING:
    from jaxcpi.data.groups import Question
    from jaxcpi.study.audit.plan import AuditPlan
    from jaxcpi.study.compare import Candidate, CandidateResult, ComparedDefenses


def comparison_report(plan: "AuditPlan", question: "Question", sweep: "ComparedDefenses") -> dict[str, Any]:
    """The audit of the best defense, with ``recommended``, ``compared`` and ``skipped`` added."""
    best = sweep.best
    extra = {
        "recommended": _entrant_fields(best.candidate) if best.outcome.passes else None,
        "compared": [_trial_fields(trial) | {"on_frontier": sweep.on_frontier(trial)} for trial in sweep.trials],
        "skipped": [_entrant_fields(candidate) | {"reason": reason} for candidate, reason in sweep.skipped],
    }
    return audit_report("compare", plan, question, best.outcome, sweep.trials[0].outcome) | plain(extra)  # type: ignore[no-any-return]


def _entrant_fields(candidate: "Candidate") -> dict[str, Any]:
    name, flags = candidate.defense, f"--defense {candidate.defense}"
    if candidate.form is not None:
        name, flags = f"{name} ({candidate.form})", f"{flags} --set form={candidate.form}"
    if candidate.strength is not None:
        name, flags = f"{name} {candidate.strength:g}", f"{flags} --strength {candidate.strength:g}"
    return {
        "name": name,
        "defense": candidate.defense,
        "strength": candidate.strength,
        "form": candidate.form,
        "flags": flags,
    }


def _trial_fields(trial: "CandidateResult") -> dict[str, Any]:
    outcome = trial.outcome
    finding = outcome.headline
    # Without a defense there is nothing to be unaware of.
    blends = sorted((score for score in finding.attacks if score.attack == COMBINATION), key=lambda s: s.informed)
    return _entrant_fields(trial.candidate) | {
        **{name: getattr(outcome, name) for name in ("verdict", "passes", "proof", "defense_settings", "details")},
        "secret": finding.secret,
        "leak": asdict(finding.leak),
        "unaware": asdict(blends[0]),
        "attacks": [asdict(score) for score in finding.attacks],
        "utility": asdict(outcome.utility),
        "setup_seconds": round(trial.setup_seconds, 2),
        "seconds": round(trial.seconds, 2),
    }
