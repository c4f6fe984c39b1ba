"""A model that does not give the figure away, with the evidence."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

from jaxcpi.api.model import Model
from jaxcpi.api.options import Options, request_of
from jaxcpi.api.result import Result, write_report
from jaxcpi.errors import InputError
from jaxcpi.report.document import protect_report
from jaxcpi.study.audit.plan import check_auditable, plan_for_job
from jaxcpi.study.protect import program as study
from jaxcpi.study.protect.shared_model import try_hand_over
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.study.session.workspace import open_workspace


def protect(
    data: Any,
    *,
    label: str,
    secret: str | Sequence[str],
    defense: Any = "auto",
    strength: float | None = None,
    defense_settings: Mapping[str, Any] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Audit a defense, then train one model on the real table through it. The arguments are those of ``audit``.

    ``"auto"`` takes ``equalize``. Only if that costs over 0.01 task AUC is a network also raced with the fleet form of
    ``dshare``. If none passes, ``result.model`` is None. With ``out``, its ``share`` is the only part to hand over.
    """
    if defense == "auto" and (strength is not None or defense_settings):
        raise InputError("--strength and --set need a --defense that is named.")
    choice = None if defense == "auto" else choose(defense, strength, defense_settings)

    def check(experiment: Experiment) -> None:
        check_auditable(experiment)
        study.candidates(experiment, choice)
        try_hand_over(experiment)

    particulars = choice.particulars if choice else {"defense": "auto"}
    request = request_of("protect", data, label, secret, options, **particulars)
    with open_workspace(request, check) as (experiment, runtime, out):
        plan = plan_for_job(experiment, runtime)
        protection = study.protect(plan, runtime, choice)
        report = protect_report(plan, request.question, protection)
        if out is not None:
            share = study.hand_over(out / "share", plan, protection)
            report["share"] = None if share is None else share._asdict()
            write_report(out, report)
    return Result(report, None if protection.model is None else Model(protection.model))
