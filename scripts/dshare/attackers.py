"""The paper's attack networks, and the ridge regression of an attacker who may know the defense."""

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from jaxcpi.attacks import ridge
from jaxcpi.attacks.attack import Seen
from jaxcpi.attacks.network import init_network, rank_logits, train_network
from jaxcpi.attacks.queries import Queries
from jaxcpi.attacks.responsive import effective_size, kernel_weights
from jaxcpi.attacks.sorted_weights import sort_weights
from jaxcpi.attacks.units import unit_moments
from jaxcpi.attacks.views import Viewing, stream_views
from jaxcpi.data.band import Band
from jaxcpi.defenses.course import FIT_STEPS
from jaxcpi.defenses.race import Course, race_view
from jaxcpi.fleet.mesh import join, map_chunks, split
from jaxcpi.models.mlp import Params
from jaxcpi.verdict.auc import leak_auc


def _judge(shared: tuple[Array, Course], targets: Params) -> dict[str, Array]:
    key, course = shared
    (init_key, train_key), (views, classes, _) = jax.random.split(key), course.shadows
    fresh = init_network(init_key, views, course.attacker.model.classes)

    def one(params: Params) -> dict[str, Array]:
        view = course.view(params)
        weights = kernel_weights(views, view, course.rules.kernel_width)
        responsive = train_network(train_key, fresh, views, classes, weights, FIT_STEPS)
        return {
            "responsive": responsive.logits(view[None])[0],
            "static": course.attacker.logits(view[None])[0],
            "effective_shadows": effective_size(weights),
        }

    return jax.lax.map(one, targets)


def papers_attacks(
    key: Array, course: Course, targets: Params, rates: np.ndarray, band: Band, mesh: Mesh
) -> dict[str, float]:
    """The static attack, and the responsive one, which is trained from scratch for each target (Eq. 5)."""
    found = join(map_chunks(_judge, (key, course), split(targets, mesh.size), mesh.size, mesh))
    scores = {"effective_shadows": found["effective_shadows"].mean()}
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
