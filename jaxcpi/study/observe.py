"""Training one of an audit's fleets, and reading off it what attacks and utility need."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.attacks.attack import Seen, View
from jaxcpi.attacks.queries import Queries
from jaxcpi.attacks.statements import stored_numbers
from jaxcpi.attacks.table import load_attack
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.fleet.mesh import join, select
from jaxcpi.models.mlp import Params
from jaxcpi.study.choice import Built, Choice
from jaxcpi.study.dealt import Dealt
from jaxcpi.study.waiting import announcing
from jaxcpi.trainers.trainer import Asked, Order

TESTED_MODELS = 64


class Observed(NamedTuple):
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

    def first(self, secret: int, models: int) -> "Sample":
        return Sample(select(self.views[secret], slice(models)), self.rates[:models, secret])


class Sample(NamedTuple):
    """Some models of one pool, for one secret."""

    views: dict[str, Any]
    rates: np.ndarray


def views_for(dealt: Dealt, choice: Choice) -> tuple[View, ...]:
    """Those that are worked out on the devices. The trainer itself lists the stored numbers.

    Under queries the plain answers are always kept, since a model's file is compared with them.
    """
    attacks = (*dealt.attacks(choice), *["answers"] * (dealt.access == "queries"))
    views = dict.fromkeys(load_attack(attack).view for attack in attacks)
    return tuple(view for view in views if view is not stored_numbers)


def observe_all(
    dealt: Dealt,
    built: Built,
    counts: Mapping[str, int],
    run: int,
    before: Mapping[str, Observed],
    undefended: Mapping[str, Observed],
) -> dict[str, Observed]:
    """Several fleets, as one stage of progress."""
    new = {role: max(models - (len(before[role].rates) if role in before else 0), 0) for role, models in counts.items()}
    fleets, earlier, told, announce = {}, 0, set(), announcing(dealt.progress)

    def progress(stage: str, done: int, total: int) -> None:
        stage, done, total = (stage, earlier + done, sum(new.values())) if total else (stage, done, total)
        if (stage, done) not in told:
            told.add((stage, done))
            announce(stage, done, total)

    for role, models in counts.items():
        own = replace(dealt, progress=progress)
        fleets[role] = observe(own, role, built, models, run, before.get(role), undefended.get(role))
        earlier += new[role]
    return fleets


def observe(
    dealt: Dealt,
    role: str,
    built: Built,
    models: int,
    run: int = 0,
    before: Observed | None = None,
    undefended: Observed | None = None,
) -> Observed:
    """The first ``models`` on one pool. ``before`` has fewer of them, and ``undefended`` has them undefended."""
    if (done := 0 if before is None else len(before.rates)) >= models and before is not None:
        return before
    job, members = dealt.fleet_plan(role, built.defense, models, run, twins=not built.choice.proof)
    members = select(members, slice(done, None))
    test = dealt.test_rows[: None if role == "victims" else 1]
    noun = "more " * (done > 0) + "models" + " again" * (run > 0)
    groups = zip(dealt.queries, dealt.dataset.groups, strict=True)
    asked = [Asked(queries.x, np.asarray(queries.source), group.column) for queries, group in groups]
    order = Order(
        job=job,
        members=members,
        asked=[*asked, Asked(dealt.dataset.x[test][None], test[None])],
        whole=dealt.access == "weights",
        name=f"{'pool of ' * dealt.crossed}{role} {run}" + f" of {dealt.sizes.rows} rows" * bool(dealt.larger),
        defense=built.choice.identity,
        noun=noun + ("" if built.choice.name == "none" else f" ({built.choice.name})"),
        undefended=None if undefended is None else undefended.trained,
        mesh=dealt.mesh,
        store=dealt.store,
        progress=dealt.progress,
    )
    releases = dealt.trainer.fleet(order)
    *given, on_test = releases.given

    def look(views: tuple[Any, ...], queries: Queries, fleet: Any) -> dict[str, Any]:
        viewer = Viewer(views, dealt.trainer.network)
        viewing = Viewing(dealt.key(f"answers {role} {run} {done}"), viewer, queries, built.defense.answers)
        return join(stream_views(viewing, [fleet], dealt.mesh))  # type: ignore[no-any-return]

    numbers = {view_name(stored_numbers): releases.numbers} if order.whole else {}
    views = [look(views_for(dealt, built.choice), *each) | numbers for each in zip(dealt.queries, given, strict=True)]
    found = Observed(np.asarray(members.rates), views, releases.trained, refitted=releases.refitted)
    if before is not None:
        rates, views, trained = join([before[:3], found[:3]])
        return before._replace(rates=rates, views=views, trained=trained, refitted=before.refitted + found.refitted)
    if role != "victims":
        return found
    # Every second victim, since twins share their rows.
    rows, tested = dealt.queries[0]._replace(x=order.asked[-1].x), select(on_test, slice(0, 2 * TESTED_MODELS, 2))
    answers = look((_plain,), rows, tested)[view_name(_plain)]
    return found._replace(test_answers=answers, history=_mean_history(releases.info))


def _plain(seen: Seen, queries: Queries) -> Any:
    return seen.answers[0]


def _mean_history(info: Any) -> dict[str, Any]:
    record = info._asdict() if hasattr(info, "_asdict") else info if isinstance(info, dict) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A round that no model needed has no mean.
        return {name: np.nanmean(np.asarray(values, float), axis=0).tolist() for name, values in record.items()}
