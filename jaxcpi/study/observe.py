"""Training one of an audit's fleets, and reading off it what attacks and utility need."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.attacks.attack import Seen, View
from jaxcpi.attacks.queries import Queries, round_count
from jaxcpi.attacks.statements import stored_numbers
from jaxcpi.attacks.table import load_attack
from jaxcpi.attacks.views import Viewer, Viewing, stream_views, view_name
from jaxcpi.fleet.mesh import join, select
from jaxcpi.models.mlp import Params
from jaxcpi.study.choice import Built
from jaxcpi.study.dealt import Dealt
from jaxcpi.trainers.trainer import Asked, Order

TESTED_MODELS = 64
_TEST_ROWS = 5000
_NOUNS = {"shadows": "shadows", "selection": "selection models", "victims": "victims"}


class Observed(NamedTuple):
    rates: np.ndarray
    """[models, secrets]"""
    views: list[dict[str, Any]]
    """For each secret, each view by its name."""
    test_answers: np.ndarray | None
    """The first victims' probabilities on ``test_rows``."""
    history: dict[str, Any]
    """The mean of what the defense recorded while it hardened each model."""
    trained: Params | None


def test_rows(dealt: Dealt) -> np.ndarray:
    return dealt.pools.test[: min(_TEST_ROWS, round_count(len(dealt.pools.test)))]


def views_for(dealt: Dealt) -> tuple[View, ...]:
    """Those that are worked out on the devices. The trainer itself lists the stored numbers."""
    views = dict.fromkeys(load_attack(attack).view for attack in dealt.attacks)
    return tuple(view for view in views if view is not stored_numbers)


def observe(dealt: Dealt, role: str, built: Built, run: int = 0, undefended: Observed | None = None) -> Observed:
    """``undefended`` is the same fleet without the defense."""
    job, members = dealt.fleet_plan(role, built.defense, run)
    tested = 2 * TESTED_MODELS if role == "victims" else 0
    test = test_rows(dealt)[: None if tested else 1]
    groups = zip(dealt.queries, dealt.dataset.groups, strict=True)
    asked = [Asked(queries.x, np.asarray(queries.source), group.column) for queries, group in groups]
    order = Order(
        job=job,
        members=members,
        asked=[*asked, Asked(dealt.dataset.x[test][None], test[None])],
        whole=dealt.access == "weights",
        name=f"{role} {run}",
        defense=built.choice.identity,
        noun=_NOUNS[role] + ("" if built.choice.name == "none" else f" ({built.choice.name})") + " again" * (run > 0),
        largest=max(dealt.sizes.shadows, dealt.sizes.victims),
        undefended=None if undefended is None else undefended.trained,
        mesh=dealt.mesh,
        store=dealt.store,
        progress=dealt.progress,
    )
    releases = dealt.trainer.fleet(order)
    *given, on_test = releases.given

    def look(views: tuple[Any, ...], queries: Queries, fleet: Any) -> dict[str, Any]:
        viewer = Viewer(views, dealt.trainer.network)
        viewing = Viewing(dealt.key(f"answers {role} {run}"), viewer, queries, built.defense.answers)
        return join(stream_views(viewing, [fleet], dealt.mesh))  # type: ignore[no-any-return]

    numbers = {view_name(stored_numbers): releases.numbers} if order.whole else {}
    views = [look(views_for(dealt), *each) | numbers for each in zip(dealt.queries, given, strict=True)]
    answers = None
    if tested:
        # Every second victim, since twins share their rows.
        rows = dealt.queries[0]._replace(x=order.asked[-1].x)
        answers = look((_plain,), rows, select(on_test, slice(0, tested, 2)))[view_name(_plain)]
    return Observed(np.asarray(members.rates), views, answers, _mean_history(releases.info), releases.trained)


def _plain(seen: Seen, queries: Queries) -> Any:
    return seen.answers[0]


def _mean_history(info: Any) -> dict[str, Any]:
    record = info._asdict() if hasattr(info, "_asdict") else info if isinstance(info, dict) else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # A round that no model needed has no mean.
        return {name: np.nanmean(np.asarray(values, float), axis=0).tolist() for name, values in record.items()}
