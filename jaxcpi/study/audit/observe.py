"""Training the fleets of an audit's stage, and taking the views that attacks and utility need."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.attacks.attack import Seen, View
from jaxcpi.attacks.queries import Queries
from jaxcpi.attacks.registry import load_attack
from jaxcpi.attacks.statements import stored_numbers
from jaxcpi.attacks.views import Viewer, Viewing, noise_seeds, take_views, view_name
from jaxcpi.fleet.mesh import DeviceChunk, count, join, select
from jaxcpi.fleet.runtime import Runtime
from jaxcpi.models.mlp import Params
from jaxcpi.study.audit.plan import AuditPlan
from jaxcpi.study.session.defense_choice import DefenseChoice, FittedDefense
from jaxcpi.study.session.time_estimate import announcing
from jaxcpi.trainers.network_fleets import MergingTrainer
from jaxcpi.trainers.side_by_side import fleets_in_turn
from jaxcpi.trainers.trainer import FleetRequest, QueryRows, Releases

TESTED_MODELS = 64


class FleetViews(NamedTuple):
    rates: np.ndarray
    """[models, secrets]"""
    views: list[dict[str, Any]]
    """For each secret, each view by its name."""
    trained: Params | None
    """The weights before any hardening, if they are on the host. A defense that only hardens starts from these."""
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
    """The views that are computed on the devices. The stored numbers are not one: the trainer supplies them.

    Under queries the plain answers are always kept, since a model's file is compared with them.
    """
    attacks = (*plan.attacks(choice), *["answers"] * (plan.access == "queries"))
    views = dict.fromkeys(load_attack(attack).view for attack in attacks)
    return tuple(view for view in views if view is not stored_numbers)


class _Pending(NamedTuple):
    """The models of one fleet that are still to be trained."""

    role: str
    done: int
    """How many of its models an earlier stage trained."""
    request: FleetRequest


def observe_all(
    plan: AuditPlan,
    runtime: Runtime,
    built: FittedDefense,
    counts: Mapping[str, int],
    run: int,
    before: Mapping[str, FleetViews],
    undefended: Mapping[str, FleetViews],
) -> dict[str, FleetViews]:
    """The first models of several fleets, as many as ``counts`` says. Where the trainer can, they train as one.

    ``before`` has the models of an earlier stage, and ``undefended`` has the same models without the defense.
    """
    done = {role: len(before[role].rates) if role in before else 0 for role in counts}
    new = {role: models - done[role] for role, models in counts.items() if models > done[role] or role not in before}
    earlier, told, announce = 0, set(), announcing(runtime.progress)

    def progress(stage: str, done: int, total: int) -> None:
        stage, done, total = (stage, earlier + done, sum(new.values())) if total else (stage, done, total)
        if (stage, done) not in told:
            told.add((stage, done))
            announce(stage, done, total)

    own, trainer = replace(runtime, progress=progress), plan.trainer
    pending = [
        _Pending(
            role, done[role], _request(plan, own, role, built, counts[role], run, done[role], undefended.get(role))
        )
        for role in new
    ]
    requests, found = [each.request for each in pending], {}
    if pending and isinstance(trainer, MergingTrainer) and trainer.should_merge(requests):
        found = _view(plan, runtime, built, run, pending, trainer.fleets(requests))
    else:
        with closing(fleets_in_turn(trainer, requests)) as trained:
            for each, releases in zip(pending, trained, strict=True):
                found |= _view(plan, runtime, built, run, [each], releases)
                earlier += new[each.role]
    return {role: _extended(before.get(role), found.get(role)) for role in counts}


def observe(
    plan: AuditPlan, runtime: Runtime, role: str, built: FittedDefense, models: int, run: int = 0
) -> FleetViews:
    """The first ``models`` of one fleet."""
    return observe_all(plan, runtime, built, {role: models}, run, {}, {})[role]


def _request(
    plan: AuditPlan,
    runtime: Runtime,
    role: str,
    built: FittedDefense,
    models: int,
    run: int,
    done: int,
    undefended: FleetViews | None,
) -> FleetRequest:
    job, members = plan.fleet_plan(role, built.defense, models, run, twins=not built.choice.has_proof)
    test = plan.test_rows[: None if role == "victims" else 1]
    groups = zip(plan.queries, plan.dataset.groups, strict=True)
    asked = [QueryRows(queries.x, np.asarray(queries.source), group.column) for queries, group in groups]
    name = f"pool of {role} {run}" if plan.crossed else f"{role} {run}"
    if plan.larger:
        name += f" of {plan.sizes.rows} rows"
    noun = "more models" if done else "models"
    if run:
        noun += " again"
    if built.choice.name != "none":
        noun += f" ({built.choice.name})"
    return FleetRequest(
        job=job,
        members=select(members, slice(done, None)),
        asked=[*asked, QueryRows(plan.dataset.x[test][None], test[None])],
        whole=plan.access == "weights",
        name=name,
        defense=built.choice.identity,
        noun=noun,
        undefended=None if undefended is None else undefended.trained,
        runtime=runtime,
    )


def _view(
    plan: AuditPlan, runtime: Runtime, built: FittedDefense, run: int, pending: Sequence[_Pending], releases: Releases
) -> dict[str, FleetViews]:
    """The views of ``releases``, which holds the pending fleets' models one fleet after another."""
    keys = [plan.key(f"answers {each.role} {run} {each.done}") for each in pending]
    sizes = [count(each.request.members) for each in pending]
    seeds = join(map(noise_seeds, keys, sizes))
    *given, on_test = releases.given

    def look(views: tuple[Any, ...], queries: Queries, fleet: Any, seeds: Any) -> dict[str, Any]:
        viewing = Viewing(keys[0], Viewer(views, plan.trainer.network), queries, built.defense.answers)
        return take_views(viewing, fleet, seeds, runtime.mesh)

    numbers = {view_name(stored_numbers): releases.numbers} if plan.access == "weights" else {}
    wanted = views_for(plan, built.choice)
    views = [look(wanted, *each, seeds) | numbers for each in zip(plan.queries, given, strict=True)]
    fleets, start = {}, 0
    for (role, done, request), key, size in zip(pending, keys, sizes, strict=True):
        own = slice(start, start + size)
        rates, (own_views, trained) = np.asarray(request.members.rates), select((views, releases.trained), own)
        fleets[role] = FleetViews(rates, own_views, trained, refitted=releases.refitted)
        if role == "victims" and not done:
            # Every second victim, since twins share their rows.
            places = start + np.arange(0, min(size, 2 * TESTED_MODELS), 2)
            tested = on_test.take(places) if isinstance(on_test, DeviceChunk) else select(on_test, places)
            rows = plan.queries[0]._replace(x=request.asked[-1].x)
            answers = look((_plain,), rows, tested, noise_seeds(key, len(places)))[view_name(_plain)]
            history = _mean_history(select(releases.info, own))
            fleets[role] = fleets[role]._replace(test_answers=answers, history=history)
        start += size
    return fleets


def _extended(before: FleetViews | None, new: FleetViews | None) -> FleetViews:
    if before is None or new is None:
        return before or new  # type: ignore[return-value]
    rates, views = join([before[:2], new[:2]])
    # Weights are a fleet's first ones. A stage that left its own on the devices adds none.
    trained = before.trained
    if trained is not None and new.trained is not None and count(trained) == len(before.rates):
        trained = join([trained, new.trained])
    return before._replace(rates=rates, views=views, trained=trained, refitted=before.refitted + new.refitted)


def _plain(seen: Seen, queries: Queries) -> Any:
    return seen.answers[0]


def _mean_history(info: Any) -> dict[str, Any]:
    record = info._asdict() if hasattr(info, "_asdict") else info if isinstance(info, dict) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A round that no model needed has no mean.
        return {name: np.nanmean(np.asarray(values, float), axis=0).tolist() for name, values in record.items()}
