"""The paper's attack networks, and the ridge regression of an attacker who may know the defense."""

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxcpi.attacks import ridge
from jaxcpi.attacks.attack import Seen
from jaxcpi.attacks.network import Network, init_network, rank_logits, train_network
from jaxcpi.attacks.queries import Queries
from jaxcpi.attacks.responsive import effective_size, kernel_weights
from jaxcpi.attacks.sorted_weights import sort_weights
from jaxcpi.attacks.units import unit_moments
from jaxcpi.attacks.views import Viewing, stream_views
from jaxcpi.data.band import Band
from jaxcpi.defenses.race import RaceConfig, race_view
from jaxcpi.defenses.race_setup import FIT_STEPS
from jaxcpi.fleet.mesh import join, map_chunks, split
from jaxcpi.models.mlp import Params
from jaxcpi.verdict.auc import leak_auc


def _judge(shared: tuple[Array, tuple[RaceConfig, ...]], targets: Params) -> dict[str, Array]:
    key, courses = shared

    def by_one(number: int, view: Array) -> dict[str, Array]:
        course, (init_key, train_key) = courses[number], jax.random.split(jax.random.fold_in(key, number))
        (views, classes, _), others = course.shadows, courses[number - 1].shadows.views

        def read(network: Network) -> Array:
            drift = network.logits(others).mean(axis=0) - network.logits(views).mean(axis=0) if courses[1:] else 0
            return network.logits(view[None])[0] - drift

        weights = kernel_weights(views, view, course.rules.kernel_width)
        fresh = init_network(init_key, views, course.attacker.model.classes)
        responsive = train_network(train_key, fresh, views, classes, weights, FIT_STEPS // len(courses))
        return {"responsive": read(responsive), "static": read(course.attacker), "effective": effective_size(weights)}

    def one(params: Params) -> dict[str, Array]:
        found = [by_one(number, courses[0].view(params)) for number in range(len(courses))]
        return jax.tree.map(lambda *parts: sum(parts), *found)  # type: ignore[no-any-return]

    return jax.lax.map(one, targets)


def papers_attacks(
    key: Array, courses: tuple[RaceConfig, ...], targets: Params, rates: np.ndarray, band: Band, mesh: Mesh
) -> dict[str, float]:
    """The static attack, and the responsive one, which is trained from scratch for each target (Eq. 5).

    A network also learns its own rows' quirks, and so leans one way on any other rows. Given two ``courses``, whose
    shadows share no row, each network's lean is measured on the other's shadows and taken off.
    """
    found = join(map_chunks(_judge, (key, courses), split(targets, mesh.size), mesh.size, mesh))
    scores = {"effective_shadows": found["effective"].mean()}
    for name in ("responsive", "static"):
        calls = found[name].argmax(axis=1)
        scores[f"{name}_success"] = np.mean(calls == band.classify(rates))
        scores[f"{name}_auc"] = leak_auc(np.asarray(rank_logits(found[name])), rates, band)
        scores[f"{name}_calls_high"] = np.mean(calls == band.classes - 1)
    return scores


def on_sorted(seen: Seen, queries: Queries) -> dict[str, Array]:
    return {"weights": sort_weights(seen.params), **unit_moments(seen, queries)}


def on_aligned(seen: Seen, queries: Queries) -> dict[str, Array]:
    assert seen.model is not None
    return {"weights": race_view(seen.model, seen.params, None, aligned=True), **unit_moments(seen, queries)}


def ridge_scores(viewing: Viewing, shadows: Params, rates: np.ndarray, targets: Params, mesh: Mesh) -> np.ndarray:
    """The audit's ridge regression, on the one view that ``viewing`` takes."""
    (learned,), (met,) = (join(stream_views(viewing, [fleet], mesh)).values() for fleet in (shadows, targets))
    return np.asarray(ridge.score(ridge.fit(viewing.key, learned, rates), met))
