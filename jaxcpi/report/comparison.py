"""A comparison as the plain values of ``report.json``."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from jaxcpi.attacks.table import COMBINATION
from jaxcpi.report.document import audit_report, plain

if TYPE_CHECKING:
    from jaxcpi.data.groups import Question
    from jaxcpi.study.compare import Entrant, Sweep, Trial
    from jaxcpi.study.dealt import Dealt


def comparison_report(dealt: "Dealt", question: "Question", sweep: "Sweep") -> dict[str, Any]:
    """The audit of the best defense, with ``recommended``, ``compared`` and ``skipped`` added."""
    best = sweep.best
    extra = {
        "recommended": _entrant_fields(best.entrant) if best.outcome.passes else None,
        "compared": [_trial_fields(trial) | {"on_frontier": sweep.on_frontier(trial)} for trial in sweep.trials],
        "skipped": [_entrant_fields(entrant) | {"reason": reason} for entrant, reason in sweep.skipped],
    }
    return audit_report("compare", dealt, question, best.outcome, sweep.trials[0].outcome) | plain(extra)  # type: ignore[no-any-return]


def _entrant_fields(entrant: "Entrant") -> dict[str, Any]:
    name, flags = entrant.defense, f"--defense {entrant.defense}"
    if entrant.form is not None:
        name, flags = f"{name} ({entrant.form})", f"{flags} --set form={entrant.form}"
    if entrant.strength is not None:
        name, flags = f"{name} {entrant.strength:g}", f"{flags} --strength {entrant.strength:g}"
    return {
        "name": name,
        "defense": entrant.defense,
        "strength": entrant.strength,
        "form": entrant.form,
        "flags": flags,
    }


def _trial_fields(trial: "Trial") -> dict[str, Any]:
    outcome = trial.outcome
    finding = outcome.headline
    # Without a defense there is nothing to be unaware of.
    blends = sorted((score for score in finding.attacks if score.attack == COMBINATION), key=lambda s: s.informed)
    return _entrant_fields(trial.entrant) | {
        **{name: getattr(outcome, name) for name in ("verdict", "passes", "proof", "defense_settings", "details")},
        "secret": finding.secret,
        "leak": asdict(finding.leak),
        "unaware": asdict(blends[0]),
        "attacks": [asdict(score) for score in finding.attacks],
        "utility": asdict(outcome.utility),
        "setup_seconds": round(trial.setup_seconds, 2),
        "seconds": round(trial.seconds, 2),
    }
