"""A model that does not give the figure away, with the evidence."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from numbers import Real
from typing import Any, Unpack

from jaxcpi.api.model import Model
from jaxcpi.api.options import Options, as_tuple, request_of
from jaxcpi.api.result import Result, write_report
from jaxcpi.data.band import Rate
from jaxcpi.data.series.chain import carried_over, open_earlier
from jaxcpi.errors import InputError
from jaxcpi.formats.hyperparameters import libraries_of
from jaxcpi.report import plots
from jaxcpi.report.document import checks_fields, protect_report
from jaxcpi.study.audit.plan import plan_for_job
from jaxcpi.study.protect import program as study
from jaxcpi.study.protect.calibration import priors_for
from jaxcpi.study.protect.checks import check_audit_flags, check_old_model, check_trial_share
from jaxcpi.study.protect.cost import PendingBaselines, training_baselines
from jaxcpi.study.protect.hand_over import hand_over
from jaxcpi.study.protect.held_out_table import read_held_out
from jaxcpi.study.protect.series import continuation_of, keep_record
from jaxcpi.study.session.defense_choice import choose
from jaxcpi.study.session.experiment import Experiment
from jaxcpi.study.session.provenance import provenance_of
from jaxcpi.study.session.workspace import open_workspace


def protect(
    data: Any,
    *,
    label: str,
    secret: str | Sequence[str] | None = None,
    defense: Any = "auto",
    strength: float | None = None,
    defense_settings: Mapping[str, Any] | None = None,
    prior: Rate | Sequence[Rate] | None = None,
    test: Any = None,
    max_cost: float | None = None,
    after: str | os.PathLike[str] | None = None,
    **options: Unpack[Options],
) -> Result:
    """Audit a defense, then train one model on the real table through it. The arguments are those of ``audit``.

    ``"auto"`` takes ``equalize``. Only if that surely costs over 0.01 task AUC is a network also raced with the fleet
    form of ``dshare``. If none passes, ``result.model`` is None. With ``out``, its ``share`` is the only part to hand
    over.

    Args:
        prior: Where the label's rate or mean is secret, the public value to which the model is calibrated. The default
            is the middle of the band. With several secrets of the label, give one for each.
        test: Your own held-out table, as a path or a frame. The cost is then measured on it, with the shared model.
        max_cost: If protection costs more task AUC or R² than this, nothing is handed over.
        after: The ``out`` of an earlier ``protect`` or ``equalize``, whose selection of rows is kept and topped up. It
            implies ``equalize``, and its secrets and bands carry over.
    """
    earlier = None if after is None else open_earlier(after)
    if earlier is not None:
        if defense not in ("auto", "equalize"):
            raise InputError("--after continues the selection of equalize, so it takes no other --defense.")
        defense = "equalize"
    secret, given = carried_over(earlier, secret, dict(options))
    if defense == "auto" and (strength is not None or defense_settings):
        raise InputError("--strength and --set need a --defense that is named.")
    choice = None if defense == "auto" else choose(defense, strength, defense_settings)
    if max_cost is not None and not (isinstance(max_cost, Real) and 0 <= max_cost < 1):
        raise InputError(f"--max-cost is a loss of AUC or R², from 0 to below 1, such as 0.01, and not {max_cost!r}.")

    under_way = ExitStack()

    def check(experiment: Experiment) -> tuple[study.HandOverTerms, dict[str, Any] | None, PendingBaselines | None]:
        check_audit_flags(experiment)
        terms = study.HandOverTerms(
            priors=priors_for(experiment.dataset, as_tuple(prior)),
            test=None if test is None else read_held_out(test, experiment.dataset),
            test_name=os.fspath(test) if isinstance(test, str | os.PathLike) else None,
            max_cost=max_cost,
        )
        study.candidates(experiment, choice, terms)
        continuation_of(experiment)
        reproduction, trial = check_old_model(experiment)
        baselines = under_way.enter_context(training_baselines(experiment)) if test is None else None
        check_trial_share(experiment, trial)
        return terms, reproduction, baselines

    particulars = choice.particulars if choice else {"defense": "auto"}
    if earlier is not None:
        particulars["earlier release"] = "digest " + earlier.identity
    request = request_of("protect", data, label, secret, given, **particulars)
    request = request._replace(question=replace(request.question, after=earlier))
    with under_way, open_workspace(request, check) as (experiment, runtime, out, (terms, reproduction, baselines)):
        plan = plan_for_job(experiment, runtime)
        if out is not None:
            plots.preload()
        protection = study.protect(plan, runtime, choice, terms, baselines)
        report, shared, share = protect_report(plan, request.question, protection), protection.handed_over, None
        report |= checks_fields(report, plan, reproduction, protection.proof)
        if out is not None:
            share = hand_over(out / "share", plan, protection)
            report["share"] = None if share is None else share._asdict()
        if shared is not None and protection.outcome.defense == "equalize":
            report["series"] = keep_record(plan, shared.training.index, out, request.out)
        report["provenance"] = provenance_of(
            plan,
            {"table": data, "old model": options.get("model"), "test table": test},
            out / "share" if out is not None and share is not None else None,
            () if protection.shared is None else libraries_of(protection.shared.release),
        )
        if out is not None:
            write_report(out, report)
    return Result(report, None if shared is None else Model(shared.release))
