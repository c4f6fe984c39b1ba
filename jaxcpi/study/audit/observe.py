"""Training one of an audit's fleets, and reading off it what attacks and utility need."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.attacks.attack import Seen, View
from jaxcpi.attacks.queries import Queries
from jaxcpi.attacks.registry import load_attack
from jaxcpi.attacks.statements import stored_numbers
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.fleet.mesh import join, select
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.models.mlp import Params
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.session.defense_choice import DefenseChoice, FittedDefense
from jaxcpi.study.session.time_estimate import announcing
from jaxcpi.trainers.trainer import FleetRequest, QueryRows

TESTED_MODELS = 64


class FleetViews(NamedTuple):
    rates: np.ndarray
    """[models, secrets]"""
    views: list[dict[str, Any]]
    """For each secret, each view by its name."""
    trained: Params | None
    test_answers: np.ndarray | None = None
    """The first victims' probabilities on ``test_rows``."""
    history: dict[str, Any] | None = None
    """The mean of what the defense recorded while it hardened each model."""
    refitted: int = 0

    def first(self, secret: int, models: int) -> "ViewSample":
        return ViewSample(select(self.views[secret], slice(models)), self.rates[:models, secret])


class ViewSample(NamedTuple):
    """Some models of one pool, for one secret."""

    views: dict[str, Any]
    rates: np.ndarray


def views_for(plan: AuditPlan, choice: DefenseChoice) -> tuple[View, ...]:
    """Those that are worked out on the devices. The trainer itself lists the stored numbers.

    Under queries the plain answers are always kept, since a model's file is compared with them.
    """
    attacks = (*plan.attacks(choice), *["answers"] * (plan.access == "queries"))
    views = dict.fromkeys(load_attack(attack).view for attack in attacks)
    return tuple(view for view in views if view is not stored_numbers)


def observe_all(
    plan: AuditPlan,
    runtime: Runtime,
    built: FittedDefense,
    counts: Mapping[str, int],
    run: int,
    before: Mapping[str, FleetViews],
    undefended: Mapping[str, FleetViews],
) -> dict[str, FleetViews]:
    """Several fleets, as one stage of progress."""
    new = {role: max(models - (len(before[role].rates) if role in before else 0), 0) for role, models in counts.items()}
    fleets, earlier, told, announce = {}, 0, set(), announcing(runtime.progress)

    def progress(stage: str, done: int, total: int) -> None:
        stage, done, total = (stage, earlier + done, sum(new.values())) if total else (stage, done, total)
        if (stage, done) not in told:
            told.add((stage, done))
            announce(stage, done, total)

    for role, models in counts.items():
        own = replace(runtime, progress=progress)
        fleets[role] = observe(plan, own, role, built, models, run, before.get(role), undefended.get(role))
        earlier += new[role]
    return fleets


def observe(
    plan: AuditPlan,
    runtime: Runtime,
    role: str,
    built: FittedDefense,
    models: int,
    run: int = 0,
    before: FleetViews | None = None,
    undefended: FleetViews | None = None,
) -> FleetViews:
    """The first ``models`` on one pool. ``before`` has fewer of them, and ``undefended`` has them undefended."""
    if (done := 0 if before is None else len(before.rates)) >= models and before is not None:
        return before
    job, members = plan.fleet_plan(role, built.defense, models, run, twins=not built.choice.has_proof)
    members = select(members, slice(done, None))
    test = plan.test_rows[: None if role == "victims" else 1]
    noun = "more " * (done > 0) + "models" + " again" * (run > 0)
    groups = zip(plan.queries, plan.dataset.groups, strict=True)
    asked = [QueryRows(queries.x, np.asarray(queries.source), group.column) for queries, group in groups]
    request = FleetRequest(
        job=job,
        members=members,
        asked=[*asked, QueryRows(plan.dataset.x[test][None], test[None])],
        whole=plan.access == "weights",
        name=f"{'pool of ' * plan.crossed}{role} {run}" + f" of {plan.sizes.rows} rows" * bool(plan.larger),
        defense=built.choice.identity,
        noun=noun + ("" if built.choice.name == "none" else f" ({built.choice.name})"),
        undefended=None if undefended is None else undefended.trained,
        runtime=runtime,
    )
    releases = plan.trainer.fleet(request)
    *given, on_test = releases.given

    def look(views: tuple[Any, ...], queries: Queries, fleet: Any) -> dict[str, Any]:
        viewer = Viewer(views, plan.trainer.network)
        viewing = Viewing(plan.key(f"answers {role} {run} {done}"), viewer, queries, built.defense.answers)
        return join(stream_views(viewing, [fleet], runtime.mesh))  # type: ignore[no-any-return]

    numbers = {view_name(stored_numbers): releases.numbers} if request.whole else {}
    views = [look(views_for(plan, built.choice), *each) | numbers for each in zip(plan.queries, given, strict=True)]
    found = FleetViews(np.asarray(members.rates), views, releases.trained, refitted=releases.refitted)
    if before is not None:
        rates, views, trained = join([before[:3], found[:3]])
        return before._replace(rates=rates, views=views, trained=trained, refitted=before.refitted + found.refitted)
    if role != "victims":
        return found
    # Every second victim, since twins share their rows.
    rows, tested = plan.queries[0]._replace(x=request.asked[-1].x), select(on_test, slice(0, 2 * TESTED_MODELS, 2))
    answers = look((_plain,), rows, tested)[view_name(_plain)]
    return found._replace(test_answers=answers, history=_mean_history(releases.info))


def _plain(seen: Seen, queries: Queries) -> Any:
    return seen.answers[0]


def _mean_history(info: Any) -> dict[str, Any]:
    record = info._asdict() if hasattr(info, "_asdict") else info if isinstance(info, dict) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A round that no model needed has no mean.
        return {name: np.nanmean(np.asarray(values, float), axis=0).tolist() for name, values in record.items()}
